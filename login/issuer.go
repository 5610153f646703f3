package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"
)

const googleIssuer = "https://accounts.google.com"

// An issuer is the OpenID Connect provider, as its client sees it.
type issuer struct {
	url      string
	client   *http.Client
	provider *oidc.Provider
	verifier *oidc.IDTokenVerifier
	oauth    oauth2.Config
	metadata metadata
}

// metadata has the fields of the discovery document that go-oidc does not expose.
type metadata struct {
	KeysURL     string   `json:"jwks_uri"`
	AuthMethods []string `json:"token_endpoint_auth_methods_supported"`
	Algorithms  []string `json:"id_token_signing_alg_values_supported"`
	Prompts     []string `json:"prompt_values_supported"`
	EntraCloud  string   `json:"cloud_instance_name"`
}

func discover(ctx context.Context, c Config) (*issuer, error) {
	i := &issuer{url: c.Issuer, client: restrictClient(c.HTTP)}
	i.oauth = oauth2.Config{ClientID: c.ClientID, ClientSecret: c.ClientSecret, RedirectURL: c.RedirectURL}
	for _, scope := range append([]string{oidc.ScopeOpenID, "email", "profile"}, c.Scopes...) {
		if !slices.Contains(i.oauth.Scopes, scope) {
			i.oauth.Scopes = append(i.oauth.Scopes, scope)
		}
	}
	var err error
	if i.provider, err = oidc.NewProvider(oidc.ClientContext(ctx, i.client), c.Issuer); err == nil {
		err = i.provider.Claims(&i.metadata)
	}
	if mismatch, ok := errors.AsType[*oidc.IssuerMismatchError](err); ok {
		err = fmt.Errorf("the provider calls its issuer %q, not %q", mismatch.Discovered, c.Issuer)
	} else if _, ok := errors.AsType[*url.Error](err); ok {
		err = fmt.Errorf("the provider cannot be reached: %w", err)
	} else if err != nil {
		err = fmt.Errorf("%s gave no OpenID Connect discovery document: %w", c.Issuer, err)
	} else {
		err = cmp.Or(i.checkAlgorithms(), i.checkEndpoints())
	}
	if err != nil {
		return nil, fieldError("Issuer", i.redact(err))
	}
	i.oauth.Endpoint = i.provider.Endpoint()
	i.verifier = i.provider.Verifier(&oidc.Config{ClientID: c.ClientID})
	return i, nil
}

// checkAlgorithms refuses a provider that signs with no public key. One that lists
// nothing is taken to use RS256.
func (i *issuer) checkAlgorithms() error {
	listed := i.metadata.Algorithms
	hasPublicKey := func(name string) bool { return name != "none" && !strings.HasPrefix(name, "HS") }
	if len(listed) == 0 || slices.ContainsFunc(listed, hasPublicKey) {
		return nil
	}
	return fmt.Errorf("the provider signs ID tokens only with %s; give this client a signing key there, for RS256 or ES256", strings.Join(listed, ", "))
}

func (i *issuer) checkEndpoints() error {
	for _, endpoint := range []struct{ name, url string }{
		{"authorization_endpoint", i.provider.Endpoint().AuthURL},
		{"token_endpoint", i.provider.Endpoint().TokenURL},
		{"jwks_uri", i.metadata.KeysURL},
		{"userinfo_endpoint", cmp.Or(i.provider.UserInfoEndpoint(), i.url)}, // optional
	} {
		if _, err := parseSecure(endpoint.url); err != nil {
			return fmt.Errorf("the provider's %s: %w", endpoint.name, err)
		}
	}
	return nil
}

// authURL returns where the browser signs in. With choose, the provider must
// not carry on silently with the account that it has.
func (i *issuer) authURL(a attempt, choose bool) string {
	options := []oauth2.AuthCodeOption{oauth2.S256ChallengeOption(a.Verifier), oidc.Nonce(a.nonce())}
	if a.isConfirmation() {
		options = append(options, oauth2.SetAuthURLParam("max_age", "0"))
	}
	switch {
	case choose:
		options = append(options, oauth2.SetAuthURLParam("prompt", i.choosePrompt()))
	case a.isConfirmation() && i.url != googleIssuer: // Authentik ignores a max_age of 0
		options = append(options, oauth2.SetAuthURLParam("prompt", "login"))
	}
	return i.oauth.AuthCodeURL(a.ID(), options...)
}

// choosePrompt picks one value, since none works everywhere and Entra ID
// refuses a list. Google has no "login", Okta and Keycloak no "select_account".
func (i *issuer) choosePrompt() string {
	if i.url == googleIssuer || i.metadata.EntraCloud != "" || slices.Contains(i.metadata.Prompts, "select_account") {
		return "select_account"
	}
	return "login"
}
