package passkey

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/web"
	"github.com/macfly-go/tp/internal/web/proof"
	"github.com/macfly-go/tp/internal/web/seal"
)

const (
	cookieVersion   = 1
	defaultLifetime = time.Hour

	// The cookie outlasts a sign-in's attempt, so that a late one is told from a lost one.
	attemptCookieLifetime = time.Hour
	maxAttempts           = 6 // in one browser; each takes about 350 bytes of its headers
)

// cookies keeps a Provider's state in the browser: an attempt for each prompt that is
// open, a session for who is signed in, and a proof for each flow. Each kind is sealed
// for a purpose of its own, which names the Provider's URL.
type cookies struct {
	web.Jar
	sessionName, attemptPrefix string
	sessions, attempts         *seal.Box
	proofs                     *proof.Cookies
	lifetime                   time.Duration
}

func newCookies(config Config, secure bool) (*cookies, error) {
	jar := web.Jar{Secure: secure}
	name := jar.Name("tp-passkey", config.URL)
	c := &cookies{Jar: jar, sessionName: name, attemptPrefix: name + "-", lifetime: cmp.Or(config.Lifetime, defaultLifetime)}
	var errs [3]error
	c.sessions, errs[0] = seal.New("passkey session "+config.URL, config.Keys...)
	c.attempts, errs[1] = seal.New("passkey attempt "+config.URL, config.Keys...)
	c.proofs, errs[2] = proof.New("passkey "+config.URL, jar, config.Keys...)
	return c, cmp.Or(errs[:]...)
}

// An attempt is the stored form of a prompt. Its challenge counts only together with
// this cookie, so an assertion is of no use in another browser, or for another goal.
type attempt struct {
	Version int    `json:"v"`
	Started int64  `json:"t"` // Unix milliseconds
	Random  string `json:"r"`
	Goal    string `json:"g"`
}

func (a attempt) challenge() string { return digest(a.Random) }

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

func (c *cookies) attemptName(challenge string) string {
	return c.attemptPrefix + digest(challenge)[:8]
}

// begin sets a new attempt's cookie, and removes the oldest others to make room.
func (c *cookies) begin(w http.ResponseWriter, r *http.Request, g goal) (attempt, error) {
	a := attempt{cookieVersion, time.Now().UnixMilli(), rand.Text(), g.digest()}
	value, err := c.attempts.Seal(a)
	if err != nil {
		return a, err
	}
	held := slices.DeleteFunc(r.Cookies(), func(cookie *http.Cookie) bool { return !strings.HasPrefix(cookie.Name, c.attemptPrefix) })
	for _, old := range held[:max(0, len(held)+1-maxAttempts)] { // browsers send the oldest first
		c.Remove(w, old.Name)
	}
	c.Set(w, c.attemptName(a.challenge()), value, attemptCookieLifetime)
	return a, nil
}

// attempt returns this browser's attempt at the goal that a challenge claims to be from.
func (c *cookies) attempt(r *http.Request, g goal, challenge string) (attempt, bool) {
	for _, cookie := range r.CookiesNamed(c.attemptName(challenge)) {
		var a attempt
		if c.attempts.Open(cookie.Value, &a) == nil && a.Version == cookieVersion && a.Goal == g.digest() {
			return a, true
		}
	}
	return attempt{}, false
}

// at stands for the time of the touch, since a recorded assertion may arrive long after that.
func (a attempt) at() time.Time { return time.UnixMilli(a.Started) }

// finish ends an attempt that the line's key has answered.
func (c *cookies) finish(w http.ResponseWriter, a attempt, g goal, l line) (err error) {
	c.Remove(w, c.attemptName(a.challenge()))
	if g.task == signIn {
		err = c.signIn(w, l)
	}
	return errors.Join(err, c.proofs.Set(w, g.page, l.id(), a.at()))
}

// A session is the stored form of a sign-in.
type session struct {
	Version int `json:"v"`
	web.Term
	Line string `json:"l"`
}

func (c *cookies) signIn(w http.ResponseWriter, l line) error {
	value, err := c.sessions.Seal(session{cookieVersion, web.NewTerm(c.lifetime), l.id()})
	if err == nil {
		c.Set(w, c.sessionName, value, c.lifetime)
	}
	return err
}

// signedIn returns the line that r's session is of.
func (c *cookies) signedIn(r *http.Request) (lineID string, ok bool) {
	for _, cookie := range r.CookiesNamed(c.sessionName) {
		var s session
		if c.sessions.Open(cookie.Value, &s) == nil && s.Version == cookieVersion && s.Lasts(c.lifetime) {
			return s.Line, true
		}
	}
	return "", false
}
