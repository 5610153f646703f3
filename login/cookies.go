package login

import (
	"bytes"
	"compress/flate"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/oauth2"

	"github.com/macfly-go/tp/internal/web/signin"
)

const (
	attemptLifetime = 15 * time.Minute
	attemptBytes    = 3800    // with a session, this stays within the 8 KB that proxies allow a header
	maxGroupsText   = 8 << 10 // bounds what each request unpacks

	// A confirmation has a version of its own, because a replica that knew only
	// version 1 would ignore its Subject and accept any account.
	signInVersion, confirmationVersion = 1, 2
)

func newCookies(c Config, r rules, self *url.URL) (*signin.Cookies[session, attempt], error) {
	owner, _ := json.Marshal([]string{c.Issuer, c.ClientID, c.RedirectURL}) // strings always encode
	policy, _ := json.Marshal(r)
	return signin.New[session, attempt](signin.Config{
		Kind: "login", Owner: string(owner), Rules: string(policy), URL: self, Keys: c.Keys, Lifetime: c.Lifetime,
		AttemptVersion: confirmationVersion, AttemptBytes: attemptBytes,
	})
}

// An attempt is the stored form of a sign-in under way.
type attempt struct {
	signin.Attempt
	Verifier string `json:"k"`           // for PKCE
	Page     string `json:"p"`           // where to return, without the origin
	Subject  string `json:"s,omitempty"` // in a confirmation, who must sign in again
}

func newAttempt(version int, page, subject string) attempt {
	return attempt{signin.NewAttempt(version), oauth2.GenerateVerifier(), page, subject}
}

func (a attempt) isConfirmation() bool { return a.Version == confirmationVersion }

// ID is the OAuth state. It and the nonce are hashes of the cookie's random value, as
// OpenID Connect Core suggests in 15.5.2. That keeps the cookie small.
func (a attempt) ID() string    { return a.hash("state ") }
func (a attempt) nonce() string { return a.hash("nonce ") }

func (a attempt) hash(use string) string {
	sum := sha256.Sum256([]byte(use + a.Verifier))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

// A session is the stored form of a sign-in.
type session struct {
	signin.Session
	Subject string `json:"s"`
	Email   string `json:"e,omitempty"`
	Label   string `json:"l,omitempty"`
	Groups  []byte `json:"g,omitempty"` // a JSON list, deflated
}

// setCookies sets the session and, after a confirmation, the proof. A confirmation renews
// the session too, so that the page sees the provider's current claims.
func (p *Provider) setCookies(w http.ResponseWriter, r *http.Request, a attempt, who identity) *problem {
	groups, err := packGroups(who.groups)
	if err == nil {
		err = p.cookies.SignIn(w, r, session{p.cookies.NewSession(), who.subject, who.email, who.label, groups})
	}
	if err == nil && a.isConfirmation() {
		err = p.cookies.Proofs.Set(w, p.absolute(a.Page), who.subject, who.authTime)
	}
	if errors.Is(err, signin.ErrTooLarge) {
		return tooManyGroups.because(fmt.Errorf("%d groups, and a subject of %d bytes", len(who.groups), len(who.subject)))
	} else if err != nil {
		return cookieFailed.because(err)
	}
	return nil
}

// signedIn returns whose session r has.
func (p *Provider) signedIn(r *http.Request) (identity, bool) {
	s, ok := p.cookies.SignedIn(r)
	who := identity{subject: s.Subject, email: s.Email, label: s.Label}
	if len(s.Groups) > 0 && json.NewDecoder(flate.NewReader(bytes.NewReader(s.Groups))).Decode(&who.groups) != nil {
		return identity{}, false
	}
	return who, ok
}

func packGroups(groups []string) ([]byte, error) {
	if len(groups) == 0 {
		return nil, nil
	}
	text, _ := json.Marshal(groups) // nothing here can fail on strings and a buffer
	if len(text) > maxGroupsText {
		return nil, signin.ErrTooLarge
	}
	var packed bytes.Buffer
	w, _ := flate.NewWriter(&packed, flate.BestCompression)
	_, _ = w.Write(text)
	_ = w.Close()
	return packed.Bytes(), nil
}
