package login

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/oauth2"
)

const (
	attemptLifetime = 15 * time.Minute
	// The cookie outlasts its attempt, so that a late one can be tried again.
	attemptCookieLifetime = time.Hour
	// With a session, this stays within the 8 KB that proxies allow a header.
	maxAttemptsSize = 3800

	// A confirmation is an attempt with a Subject. It has a version of its own, since a
	// replica that knew only version 1 would take it for a sign-in as any account.
	confirmationVersion = 2
)

// An attempt is the stored form of a sign-in under way. Each has its own cookie,
// so that tabs do not overwrite one another.
type attempt struct {
	Version  int    `json:"v"`
	Started  int64  `json:"t"`           // Unix milliseconds
	Verifier string `json:"k"`           // PKCE's
	Page     string `json:"p"`           // without its origin
	Subject  string `json:"s,omitempty"` // who must sign in afresh
}

func newAttempt(page string) attempt {
	return attempt{Version: cookieVersion, Started: time.Now().UnixMilli(), Verifier: oauth2.GenerateVerifier(), Page: page}
}

func newConfirmation(page, subject string) attempt {
	a := newAttempt(page)
	a.Version, a.Subject = confirmationVersion, subject
	return a
}

func (a attempt) confirms() bool { return a.Version == confirmationVersion }

func (a attempt) expired() bool { return time.Since(time.UnixMilli(a.Started)) >= attemptLifetime }

// The state and the nonce are hashes of the cookie's random value, as OpenID
// Connect Core suggests in 15.5.2. That keeps the cookie small.
func (a attempt) state() string { return a.hash("state ") }
func (a attempt) nonce() string { return a.hash("nonce ") }

func (a attempt) hash(use string) string {
	sum := sha256.Sum256([]byte(use + a.Verifier))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

// begin sets a's cookie, and removes the oldest others to make room for it.
func (c *cookies) begin(w http.ResponseWriter, r *http.Request, a attempt) *problem {
	value, err := c.attempts.Seal(a)
	if err != nil {
		return failed.because(err)
	}
	name := c.attemptPrefix + a.state()[:8]
	room := maxAttemptsSize - cookieSize(name, value)
	if room < 0 {
		return linkTooLong
	}
	c.trim(w, c.held(r), room)
	c.Set(w, name, value, attemptCookieLifetime)
	return nil
}

// trim removes the attempts that do not fit in room.
func (c *cookies) trim(w http.ResponseWriter, held []heldAttempt, room int) {
	for _, h := range held {
		if room -= cookieSize(h.cookie.Name, h.cookie.Value); room < 0 {
			c.Remove(w, h.cookie.Name)
		}
	}
}

// take returns this browser's attempt with the state, and removes its cookie. It
// trims the rest, since starts at the same instant cannot see one another.
func (c *cookies) take(w http.ResponseWriter, r *http.Request, state string) (attempt, bool) {
	held := c.held(r)
	for i, h := range held {
		if h.opened && subtle.ConstantTimeCompare([]byte(h.state()), []byte(state)) == 1 {
			c.Remove(w, h.cookie.Name)
			c.trim(w, slices.Delete(held, i, i+1), maxAttemptsSize)
			return h.attempt, true
		}
	}
	return attempt{}, false
}

type heldAttempt struct {
	attempt
	cookie *http.Cookie
	opened bool
}

// held returns r's attempts, newest first, and last those that do not open.
func (c *cookies) held(r *http.Request) (all []heldAttempt) {
	for _, cookie := range slices.Backward(r.Cookies()) { // browsers send the oldest first
		if strings.HasPrefix(cookie.Name, c.attemptPrefix) {
			h := heldAttempt{cookie: cookie}
			h.opened = c.attempts.Open(cookie.Value, &h.attempt) == nil && (h.Version == cookieVersion || h.confirms())
			all = append(all, h)
		}
	}
	slices.SortStableFunc(all, func(a, b heldAttempt) int { return cmp.Compare(b.Started, a.Started) })
	return all
}
