package signin

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"
)

// The cookie outlasts its attempt, so that a late answer can be told from a lost cookie.
const attemptCookieLifetime = time.Hour

// An Attempt is embedded in each type of attempt. Every attempt has its own cookie, so
// that tabs do not overwrite one another.
type Attempt struct {
	Version int   `json:"v"`
	Started int64 `json:"t"` // Unix milliseconds
}

type attempt interface {
	Header() Attempt
	ID() string // random, and no secret; its first eight characters name the cookie
}

// Header lets generic code reach the embedded fields.
func (a Attempt) Header() Attempt { return a }

// NewAttempt returns one that starts now.
func NewAttempt(version int) Attempt { return Attempt{version, time.Now().UnixMilli()} }

// StartTime returns when the attempt began.
func (a Attempt) StartTime() time.Time { return time.UnixMilli(a.Started) }

// Begin sets a's cookie, and removes the oldest attempts to make room for it.
func (c *Cookies[S, A]) Begin(w http.ResponseWriter, r *http.Request, a A) error {
	value, err := c.attempts.Seal(a)
	if err != nil {
		return err
	}
	name := c.attemptName(a)
	room := c.config.AttemptBytes - cookieSize(name, value)
	if room < 0 {
		return ErrTooLarge
	}
	c.trim(w, c.attemptsOf(r), room)
	c.jar.Set(w, name, value, attemptCookieLifetime)
	return nil
}

// Find returns this browser's attempt with the ID.
func (c *Cookies[S, A]) Find(r *http.Request, id string) (none A, ok bool) {
	for _, sent := range c.attemptsOf(r) {
		if sent.valid && sent.attempt.ID() == id {
			return sent.attempt, true
		}
	}
	return none, false
}

// End removes a's cookie. It trims the others too, because attempts that began at the
// same instant could not make room for one another.
func (c *Cookies[S, A]) End(w http.ResponseWriter, r *http.Request, a A) {
	name := c.attemptName(a)
	c.jar.Remove(w, name)
	c.trim(w, slices.DeleteFunc(c.attemptsOf(r), func(sent attemptCookie[A]) bool { return sent.Name == name }), c.config.AttemptBytes)
}

func (c *Cookies[S, A]) attemptName(a A) string { return c.name + "-" + a.ID()[:8] }

// trim removes the attempts that do not fit in room bytes.
func (c *Cookies[S, A]) trim(w http.ResponseWriter, attempts []attemptCookie[A], room int) {
	for _, sent := range attempts {
		if room -= cookieSize(sent.Name, sent.Value); room < 0 {
			c.jar.Remove(w, sent.Name)
		}
	}
}

type attemptCookie[A attempt] struct {
	*http.Cookie
	attempt A
	valid   bool
}

// attemptsOf returns r's attempts, newest first. Those that do not open come last.
func (c *Cookies[S, A]) attemptsOf(r *http.Request) (all []attemptCookie[A]) {
	for _, cookie := range slices.Backward(r.Cookies()) { // browsers send the oldest first
		if strings.HasPrefix(cookie.Name, c.name+"-") {
			var a A
			err := c.attempts.Open(cookie.Value, &a)
			all = append(all, attemptCookie[A]{cookie, a, err == nil && a.Header().Version <= c.config.AttemptVersion})
		}
	}
	slices.SortStableFunc(all, func(a, b attemptCookie[A]) int {
		return cmp.Compare(b.attempt.Header().Started, a.attempt.Header().Started)
	})
	return all
}
