package login

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/macfly-go/tp/internal/web/seal"
)

const (
	cookieVersion   = 1
	defaultLifetime = time.Hour
)

// cookies keeps a Provider's state in the browser: a session for who is signed
// in, and an attempt for each sign-in under way. Each kind is sealed for a purpose
// of its own, which names the issuer, the client and the redirect URL.
type cookies struct {
	sessionName, attemptPrefix string
	sessions, attempts         *seal.Box
	secure                     bool
	lifetime                   time.Duration
}

func newCookies(config Config, r rules, secure bool) (*cookies, error) {
	owner, _ := json.Marshal([]string{config.Issuer, config.ClientID, config.RedirectURL}) // strings cannot fail
	policy, _ := json.Marshal(r)

	// Cookies know no ports, so the name keeps Providers on one host apart.
	sum := sha256.Sum256(owner)
	name := fmt.Sprintf("tp-login-%x", sum[:3])
	if secure {
		name = "__Host-" + name // which no other host of the site can set
	}
	c := &cookies{sessionName: name, attemptPrefix: name + "-", secure: secure, lifetime: cmp.Or(config.Lifetime, defaultLifetime)}
	var err error
	if c.sessions, err = seal.New(fmt.Sprintf("login session %s %s", owner, policy), config.Keys...); err == nil {
		c.attempts, err = seal.New(fmt.Sprintf("login attempt %s", owner), config.Keys...)
	}
	if err != nil {
		return nil, fieldError("Keys", err)
	}
	return c, nil
}

// set uses SameSite=Lax, because people arrive from other sites: from the
// provider, and by a link in a chat.
func (c *cookies) set(w http.ResponseWriter, name, value string, life time.Duration) {
	http.SetCookie(w, &http.Cookie{
		Name: name, Value: value, Path: "/", MaxAge: int(life.Seconds() + 0.999),
		Secure: c.secure, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}

func (c *cookies) remove(w http.ResponseWriter, name string) { c.set(w, name, "", -time.Hour) }

// cookieSize is what a cookie adds to a Cookie header.
func cookieSize(name, value string) int { return len(name) + len("=") + len(value) + len("; ") }
