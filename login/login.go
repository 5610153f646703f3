// Package login signs the visitors of an [approval.Page] in through an OpenID
// Connect provider. It keeps nothing on the server: a sign-in is a sealed
// cookie, which every replica with the same [Config] can open.
package login

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/web"
	"github.com/macfly-go/tp/internal/web/signin"
)

// A Config says where people sign in, and which of their claims count. The first
// five fields are required. Its URLs must be https, except on loopback.
//
// A change to any field but ClientSecret, Keys, Scopes, Lifetime and HTTP ends every
// sign-in that was made before it.
type Config struct {
	// Issuer is the provider's URL, exactly as it gives it in ID tokens.
	// ClientID and ClientSecret are this server's registration there.
	Issuer, ClientID, ClientSecret string

	// RedirectURL is where the Provider is served, on the page's origin.
	RedirectURL string

	// Keys are 32 bytes each. The first seals cookies, and all open them.
	Keys [][]byte

	// Scopes are asked for beyond openid, email and profile.
	Scopes []string

	// GroupsClaim names the claim that holds a list of groups, one group, or an
	// object whose keys are groups. If no claim has that name, it is a path with
	// dots, such as "realm_access.roles". Empty means "groups".
	GroupsClaim string

	// Groups, if set, are the only groups that are kept. It keeps nobody out.
	Groups []string

	// Claims must each be in the ID token with this value, such as Google's hd.
	// A boolean or a number is compared as JSON writes it. A list, such as amr,
	// need only contain the value.
	Claims map[string]string

	// AnyClaims are like Claims, but each may have any one of its values.
	AnyClaims map[string][]string

	// TrustEmail accepts an address that comes with no email_verified. One that
	// the provider calls unverified still does not count.
	TrustEmail bool

	// TrustUnverifiedEmail accepts every address, even one that the provider calls
	// unverified. Whoever can set an account's address there can then pass for anyone.
	TrustUnverifiedEmail bool

	// VerifiedClaim names a claim to read in place of email_verified, such as Entra
	// ID's xms_edov. It must be true or 1, which may be in quotes; other accounts sign
	// in with no address. It goes with neither TrustEmail nor TrustUnverifiedEmail.
	VerifiedClaim string

	// NoUserInfo uses only the ID token. Otherwise UserInfo is asked when that
	// lacks a verified address or the groups, and a sign-in fails if that call does.
	NoUserInfo bool

	// Lifetime is how long a sign-in lasts. Zero means an hour.
	Lifetime time.Duration

	// HTTP makes the requests to the provider. If it is nil or has no Timeout,
	// each gets 10 seconds.
	HTTP *http.Client
}

// A Provider signs people in. Give its Identify, LoginURL and LogoutURL to an
// [approval.Page], and serve it at RedirectURL. It can be the page's Fresh too.
// It is safe for concurrent use.
type Provider struct {
	self    *url.URL // RedirectURL
	issuer  *issuer
	rules   rules
	cookies *signin.Cookies[session, attempt]
}

var _ approval.Confirmer = (*Provider)(nil)

// New checks c and fetches the provider's metadata. ctx bounds only this call.
// An error names the field at fault, as in "Config.Issuer", and holds no secret.
//
// New also sends the provider a made-up code, to learn whether it refuses the
// client secret. Some providers check the code first. With those, a wrong secret
// is reported on the page of the first sign-in.
func New(ctx context.Context, c Config) (*Provider, error) {
	self, err := c.check()
	if err != nil {
		return nil, err
	}
	p := &Provider{self: self, rules: newRules(c)}
	if p.cookies, err = newCookies(c, p.rules, self); err != nil {
		return nil, fieldError("Keys", err)
	}
	if p.issuer, err = discover(ctx, c); err != nil {
		return nil, err
	}
	if err := p.issuer.checkSecret(ctx); err != nil {
		return nil, err
	}
	return p, nil
}

// Identify returns who is signed in, or nil if nobody is. The visitor's ID is
// the provider's subject, and their Access is a [*caveats.Person]. Their Name is
// their verified address, or else starts with "unverified account", and then their
// Note says why.
func (p *Provider) Identify(r *http.Request) (*approval.Visitor, error) {
	who, ok := p.signedIn(r)
	if !ok {
		return nil, nil
	}
	person := &caveats.Person{ID: who.subject, Email: who.email, Groups: who.groups}
	visitor := &approval.Visitor{ID: who.subject, Name: who.name(), Access: person}
	if who.email == "" {
		visitor.Note = p.rules.whyNoAddress()
	}
	return visitor, nil
}

// LoginURL returns the URL that starts a sign-in, which ends on pageURL. Someone
// who is signed in already gets to choose another account. A pageURL that is not
// on RedirectURL's origin leads to an error page.
func (p *Provider) LoginURL(pageURL string) string {
	return p.link(paramNext, pageURL)
}

// LogoutURL returns the action of a form that signs the visitor out, and then leads to
// pageURL. Only a same-origin POST counts. That browser's next sign-in waits for a click,
// and asks the provider to let the person choose an account. The session at the provider
// is not ended.
func (p *Provider) LogoutURL(pageURL string) string { return p.link(signin.ParamLogout, pageURL) }

// ServeHTTP signs people in and out. It answers at RedirectURL's path, even
// if a proxy has stripped a prefix from it.
func (p *Provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	web.Policy{NoForms: true}.Protect(w.Header())
	query := r.URL.Query()
	switch {
	case !web.IsAt(r, p.self.Path):
		http.NotFound(w, r)
	case query.Has(signin.ParamLogout):
		signin.ServeLogout(w, r, p.self, p.cookies.SignOut)
	case r.Method != http.MethodGet:
		w.Header().Set("Allow", http.MethodGet)
		p.show(w, r, wrongMethod, "")
	case query.Has("state") || query.Has("code") || query.Has("error"):
		p.callback(w, r, query)
	case query.Has(paramDone):
		p.withPage(w, r, paramDone, p.checkSession)
	case query.Has(paramFresh):
		p.withPage(w, r, paramFresh, p.startConfirmation)
	case query.Has(paramOpen):
		p.withPage(w, r, paramOpen, p.openInBrowser)
	default:
		p.withPage(w, r, paramNext, p.start)
	}
}
