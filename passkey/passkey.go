// Package passkey signs the visitors of an [approval.Page] in by passkey, and has
// them prove that they are there. Who has which key is in a roster, which people keep
// by hand. The server stores nothing, so replicas need only the same [Config].
//
// docs/passkeys.md is the manual.
package passkey

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-webauthn/webauthn/protocol"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/address"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/web/signin"
)

// A Config says where the Provider is, and whom it knows. All but Lifetime is required.
type Config struct {
	// URL is where the Provider is served, on the page's origin, and where people
	// enrol. It must be https, except on localhost. Each passkey is made for its host
	// name, so none works under a new name. A request's Host is never used.
	URL string

	// Keys are 32 bytes each. The first seals cookies, and all open them.
	Keys [][]byte

	// Members returns the roster. It is called for each use, so removing a line ends its
	// sign-ins and proofs. An error lets nobody in. A member that [ReadRoster] would
	// refuse for their address or key is ignored.
	Members func(context.Context) ([]Member, error)

	// Lifetime is how long a sign-in lasts. Zero means an hour.
	Lifetime time.Duration
}

// A Provider enrols, signs in and confirms. Serve it at its URL, and make it an
// [approval.Page]'s Passkey. Where nothing else signs people in, give the page its
// Identify, LoginURL and LogoutURL too. It is safe for concurrent use.
type Provider struct {
	self    *url.URL
	members func(context.Context) ([]Member, error)
	cookies *signin.Cookies[session, attempt]
	index   *atomic.Pointer[index] // of the members last seen
}

var _ approval.Confirmer = (*Provider)(nil)

// New checks c. An error names the field at fault, as in "Config.URL".
func New(c Config) (*Provider, error) {
	self, err := parseURL(c.URL)
	switch {
	case err != nil:
		return nil, fmt.Errorf("passkey: Config.URL: %w", err)
	case c.Members == nil:
		return nil, errors.New("passkey: Config.Members: it is missing")
	case c.Lifetime < 0:
		return nil, errors.New("passkey: Config.Lifetime: it is negative")
	}
	cookies, err := signin.New[session, attempt](signin.Config{
		Kind: "passkey", Owner: c.URL, URL: self, Keys: c.Keys, Lifetime: c.Lifetime,
		AttemptVersion: attemptVersion, AttemptBytes: attemptBytes,
	})
	if err != nil {
		return nil, fmt.Errorf("passkey: Config.Keys: %w", err)
	}
	return &Provider{self, c.Members, cookies, new(atomic.Pointer[index])}, nil
}

// parseURL's errors do not quote raw, which may hold a password.
func parseURL(raw string) (*url.URL, error) {
	u, err := origin.Parse(raw)
	if err != nil {
		return nil, err
	}
	_, notIP := netip.ParseAddr(u.Hostname())
	switch {
	case u.User != nil || strings.ContainsAny(raw, "?#"):
		return nil, errors.New("it must have no user, query or fragment")
	case notIP == nil:
		return nil, errors.New("browsers make no passkey for an IP address; use a host name, such as localhost")
	case u.Scheme != "https" && !origin.IsLoopback(u):
		return nil, errors.New("it must be https, except on localhost")
	}
	if err := protocol.ValidateRPID(origin.Host(u)); err != nil {
		return nil, fmt.Errorf("a passkey cannot be made for its host name: %w", err)
	}
	return u, nil
}

// Identify returns who is signed in, or nil if nobody is. The visitor's ID and Name are
// their address in lower case, whichever key they used. Their Access is a
// [*caveats.Person], in the groups of all their lines.
func (p *Provider) Identify(r *http.Request) (*approval.Visitor, error) {
	s, ok := p.cookies.SignedIn(r)
	if !ok {
		return nil, nil
	}
	lines, err := p.roster(r.Context())
	person := lines.person(s.Line)
	if person == nil {
		return nil, err
	}
	return &approval.Visitor{ID: person.ID, Name: person.Email, Access: person}, nil
}

// LoginURL returns the URL of a sign-in that ends on pageURL, and is a proof for that
// page too. A pageURL on another origin leads to an error page.
func (p *Provider) LoginURL(pageURL string) string { return p.link(signIn, pageURL) }

// LogoutURL returns the action of a form that signs the visitor out, removes their proofs,
// and then leads to pageURL. Only a same-origin POST counts.
func (p *Provider) LogoutURL(pageURL string) string { return p.link(signin.ParamLogout, pageURL) }

// ConfirmURL returns where a visitor proves that they are there, for pageURL. That
// signs nobody in.
func (p *Provider) ConfirmURL(pageURL string) string { return p.link(confirm, pageURL) }

// Confirmed reports whether this browser has used a key for pageURL in the last five
// minutes, which the roster has under the address of v's [caveats.Person].
func (p *Provider) Confirmed(r *http.Request, v *approval.Visitor, pageURL string) bool {
	holder := p.proofHolder(r, pageURL)
	if v == nil || holder == nil {
		return false
	}
	person := caveats.PersonOf(v.Access)
	return person != nil && address.Equal(holder.Email, person.Email)
}

// proofHolder returns the owner of the passkey that r proves was used for the page, or nil.
func (p *Provider) proofHolder(r *http.Request, pageURL string) *caveats.Person {
	lineID, ok := p.cookies.Proofs.Holder(r, pageURL)
	if !ok {
		return nil
	}
	lines, _ := p.roster(r.Context()) // none, after an error
	return lines.person(lineID)
}

func (p *Provider) roster(ctx context.Context) (*index, error) {
	members, err := p.members(ctx)
	if err != nil {
		return &index{}, fmt.Errorf("passkey: the roster cannot be read: %w", err)
	}
	x := p.index.Load()
	if !x.isOf(members) {
		x = newIndex(members)
		p.index.Store(x)
	}
	return x, nil
}

func (p *Provider) link(t task, pageURL string) string {
	return p.self.String() + "?" + url.Values{string(t): {pageURL}}.Encode()
}
