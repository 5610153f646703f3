package signin

import (
	"net/http"
	"time"
)

const (
	sessionVersion  = 1
	maxSessionBytes = 4000 // browsers drop a cookie of over 4096 bytes, and some count its attributes
)

// A Session is embedded in each type of session.
type Session struct {
	Version int   `json:"v"`
	Started int64 `json:"t"` // Unix milliseconds
	Expires int64 `json:"x"`
}

type session interface{ Header() Session }

// Header lets generic code reach the embedded fields.
func (s Session) Header() Session { return s }

// NewSession returns one that starts now.
func (c *Cookies[S, A]) NewSession() Session {
	now := time.Now()
	return Session{sessionVersion, now.UnixMilli(), now.Add(c.config.Lifetime).UnixMilli()}
}

// SignIn sets the session's cookie.
func (c *Cookies[S, A]) SignIn(w http.ResponseWriter, r *http.Request, s S) error {
	value, err := c.sessions.Seal(s)
	if err != nil {
		return err
	}
	if cookieSize(c.name, value) > maxSessionBytes {
		return ErrTooLarge
	}
	if c.SignedOut(r) {
		c.jar.Remove(w, c.signedOutName())
	}
	c.jar.Set(w, c.name, value, c.config.Lifetime)
	return nil
}

// SignedIn returns r's session. A session lasts for the lifetime that it was given or the
// one now configured, whichever is shorter.
func (c *Cookies[S, A]) SignedIn(r *http.Request) (none S, ok bool) {
	for _, cookie := range r.CookiesNamed(c.name) {
		var s S
		err := c.sessions.Open(cookie.Value, &s)
		h := s.Header()
		if err == nil && h.Version == sessionVersion && time.Now().UnixMilli() < min(h.Expires, h.Started+c.config.Lifetime.Milliseconds()) {
			return s, true
		}
	}
	return none, false
}
