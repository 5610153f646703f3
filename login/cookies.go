package login

import (
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	"github.com/macfly-go/tp/internal/web"
	"github.com/macfly-go/tp/internal/web/proof"
	"github.com/macfly-go/tp/internal/web/seal"
)

const (
	cookieVersion   = 1
	defaultLifetime = time.Hour
)

// cookies keeps a Provider's state in the browser: a session for who is signed
// in, an attempt for each sign-in under way, and a proof for each confirmed flow.
// Each kind is sealed for a purpose of its own, which names the issuer, the client
// and the redirect URL.
type cookies struct {
	web.Jar
	sessionName, attemptPrefix string
	sessions, attempts         *seal.Box
	proofs                     *proof.Cookies
	lifetime                   time.Duration
}

func newCookies(config Config, r rules, secure bool) (*cookies, error) {
	owner, _ := json.Marshal([]string{config.Issuer, config.ClientID, config.RedirectURL}) // strings cannot fail
	policy, _ := json.Marshal(r)

	jar := web.Jar{Secure: secure}
	name := jar.Name("tp-login", string(owner))
	c := &cookies{Jar: jar, sessionName: name, attemptPrefix: name + "-", lifetime: cmp.Or(config.Lifetime, defaultLifetime)}
	var err error
	if c.sessions, err = seal.New(fmt.Sprintf("login session %s %s", owner, policy), config.Keys...); err == nil {
		c.attempts, err = seal.New(fmt.Sprintf("login attempt %s", owner), config.Keys...)
	}
	if err == nil {
		c.proofs, err = proof.New(fmt.Sprintf("login %s %s", owner, policy), jar, config.Keys...)
	}
	if err != nil {
		return nil, fieldError("Keys", err)
	}
	return c, nil
}

// cookieSize is what a cookie adds to a Cookie header.
func cookieSize(name, value string) int { return len(name) + len("=") + len(value) + len("; ") }
