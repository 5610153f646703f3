// Package signin has what packages login and passkey share: their cookies, and the
// rule for which page a sign-in may return to.
//
// A browser holds a session for who is signed in, an attempt for each sign-in under way,
// and a proof for each flow that its user has confirmed. The cookies' names, purposes
// and JSON are stored formats. Their fixtures are in those two packages.
package signin

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"path"
	"time"

	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/web"
	"github.com/macfly-go/tp/internal/web/proof"
	"github.com/macfly-go/tp/internal/web/seal"
)

// ErrTooLarge means that a cookie was not set, because it would not fit.
var ErrTooLarge = errors.New("the cookie is too large")

// A Config describes one way of signing in. No cookie opens under another Kind or Owner,
// and no session or proof opens under other Rules.
type Config struct {
	Kind, Owner, Rules string
	URL                *url.URL // where the sign-in is served
	Keys               [][]byte
	Lifetime           time.Duration // of a session; zero means an hour

	AttemptVersion int // the latest that can be read
	AttemptBytes   int // how much of a Cookie header all attempts may take
}

// Cookies holds sessions of type S and attempts of type A.
type Cookies[S session, A attempt] struct {
	Proofs *proof.Cookies

	config             Config
	jar                web.Jar
	name               string // of the session; each attempt adds a suffix
	sessions, attempts *seal.Box
}

// New fails only if the keys are unusable.
func New[S session, A attempt](config Config) (*Cookies[S, A], error) {
	config.Lifetime = cmp.Or(config.Lifetime, time.Hour)
	jar, scope := web.Jar{Secure: config.URL.Scheme == "https"}, config.Owner
	if config.Rules != "" {
		scope += " " + config.Rules
	}
	c := &Cookies[S, A]{config: config, jar: jar, name: jar.Name("tp-"+config.Kind, config.Owner)}
	var errs [3]error
	c.sessions, errs[0] = seal.New(config.Kind+" session "+scope, config.Keys...)
	c.attempts, errs[1] = seal.New(config.Kind+" attempt "+config.Owner, config.Keys...)
	c.Proofs, errs[2] = proof.New(config.Kind+" "+scope, jar, config.Keys...)
	return c, cmp.Or(errs[:]...)
}

// ReturnPage parses the URL of a page that the sign-in served at self may return to.
func ReturnPage(self *url.URL, pageURL string) (*url.URL, error) {
	u, err := self.Parse(pageURL)
	switch {
	case pageURL == "":
		return nil, errors.New("it names no page to go back to")
	case err != nil || u.User != nil || !origin.Same(u, self):
		return nil, fmt.Errorf("its page is not on %s, the origin of the sign-in", origin.Of(self))
	case path.Clean("/"+u.Path) == path.Clean("/"+self.Path):
		return nil, errors.New("its page is the sign-in itself")
	}
	return u, nil
}

// cookieSize is what a cookie adds to a Cookie header.
func cookieSize(name, value string) int { return len(name) + len("=") + len(value) + len("; ") }
