package login_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/login"
)

func (s *scene) doesNotStart(parts ...string) {
	s.Helper()
	p, err := login.New(s.Context(), s.config)
	ErrorHas(s, err, parts...)
	Lacks(s, err.Error(), testidp.ClientSecret, "hidden-password", "\n")
	Equal(s, "the error is short", len(err.Error()) < 450, true)
	Equal(s, "provider", p, nil)
	_, holdsRequest := errors.AsType[*oauth2.RetrieveError](err)
	Equal(s, "the error leads to the request with the secret", holdsRequest, false)
}

func TestBadConfig(t *testing.T) {
	type config = *login.Config
	for want, edit := range map[string]func(config){
		"Issuer: it is missing":              func(c config) { c.Issuer = "" },
		"Issuer: not an absolute":            func(c config) { c.Issuer = "id.example.net" },
		"Issuer: it must be https":           func(c config) { c.Issuer = "http://id.example.net" },
		"Issuer: it must have no user":       func(c config) { c.Issuer = "https://user:hidden-password@id.example.net" },
		"Issuer: the provider cannot be":     func(c config) { c.Issuer = "https://down.example.net" },
		`Issuer: the provider calls its`:     func(c config) { c.Issuer += "/" },
		"Issuer: " + issuer + "/x gave no":   func(c config) { c.Issuer += "/x" },
		"ClientID: it is missing":            func(c config) { c.ClientID = "" },
		"ClientSecret: it is missing":        func(c config) { c.ClientSecret = "" },
		"ClientSecret: it starts or ends":    func(c config) { c.ClientSecret += "\n" },
		"ClientSecret: the provider refuses": func(c config) { c.ClientSecret = "hidden-password" },
		"ClientID: 401":                      func(c config) { c.ClientID = "another" },
		"RedirectURL: it is missing":         func(c config) { c.RedirectURL = "" },
		"RedirectURL: not an absolute":       func(c config) { c.RedirectURL = "/login" },
		"RedirectURL: it must be https":      func(c config) { c.RedirectURL = "http://auth.example.com/login" },
		"RedirectURL: it must have no":       func(c config) { c.RedirectURL += "?a=b" },
		"Keys: there is no key":              func(c config) { c.Keys = nil },
		"Keys: key 2 has 15 bytes":           func(c config) { c.Keys = append(c.Keys, []byte("hidden-password")) },
		`Scopes: "a b" is not one scope`:     func(c config) { c.Scopes = []string{"a b"} },
		"Groups: a name is empty":            func(c config) { c.Groups = []string{""} },
		`Claims: "hd"="" needs`:              func(c config) { c.Claims = map[string]string{"hd": ""} },
		`AnyClaims: "hd"=[] needs`:           func(c config) { c.AnyClaims = map[string][]string{"hd": nil} },
		`AnyClaims: "hd"=["a" ""] needs`:     func(c config) { c.AnyClaims = map[string][]string{"hd": {"a", ""}} },
		"VerifiedClaim: Config.TrustEmail":   func(c config) { c.VerifiedClaim, c.TrustEmail = "xms_edov", true },
		"TrustUnverifiedEmail would":         func(c config) { c.VerifiedClaim, c.TrustUnverifiedEmail = "xms_edov", true },
		"Lifetime: it is negative":           func(c config) { c.Lifetime = -time.Hour },
	} {
		run(t, want, func(s *scene) {
			edit(&s.config)
			s.doesNotStart("Config." + want)
		})
	}
}

const algorithms = "id_token_signing_alg_values_supported"

func TestBadDiscovery(t *testing.T) {
	answer := func(status int, body string) faults {
		return endpoint(testidp.DiscoveryPath, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			_, _ = io.WriteString(w, body)
		})
	}
	for want, f := range map[string]faults{
		"503 Service Unavailable":                 answer(503, strings.Repeat("<p>down\n", 1000)),
		"gave no OpenID Connect discovery":        answer(200, "<html>"),
		"too large":                               answer(200, strings.Repeat(" ", 2<<20)),
		timedOut:                                  endpoint(testidp.DiscoveryPath, hang),
		"302 Found":                               endpoint(testidp.DiscoveryPath, http.RedirectHandler(testidp.DiscoveryPath, http.StatusFound).ServeHTTP),
		`"https://x/{tenantid}"`:                  {Discovery: set("issuer", "https://x/{tenantid}")},
		"authorization_endpoint: not an":          {Discovery: set("authorization_endpoint", "javascript:alert(1)")},
		"token_endpoint: it must be https":        {Discovery: set("token_endpoint", "http://id.example.net/token")},
		"userinfo_endpoint: it must be https":     {Discovery: set("userinfo_endpoint", "http://id.example.net/userinfo")},
		"only with HS256, none; give this client": {Discovery: set(algorithms, []string{"HS256", "none"})},
		"the provider's jwks_uri: it is missing":  {Discovery: drop("jwks_uri")},
	} {
		run(t, want, func(s *scene) {
			s.idp.Misbehave(f)
			s.doesNotStart("Config.Issuer", want)
		})
	}
}

func TestContextBoundsOnlyNew(t *testing.T) {
	run(t, "", func(s *scene) {
		ctx, cancel := context.WithCancel(s.Context())
		s.login = Must(login.New(ctx, s.config))
		cancel()
		s.arrives(pageURL, requester)
		_, err := login.New(ctx, s.config)
		ErrorIs(s, err, context.Canceled)
	})
}

func TestConfigIsCopied(t *testing.T) {
	run(t, "", func(s *scene) {
		s.config.Claims = map[string]string{"hd": "example.com"}
		s.start()
		Equal(s, "the caller's client is as it was", s.config.HTTP.Timeout == 0 && s.config.HTTP.CheckRedirect == nil, true)
		clear(s.config.Claims)
		s.refused(pageURL, `"hd"`)
	})
}

func TestDefaultClientOnLoopback(t *testing.T) {
	idp := testidp.Start(t)
	p, err := login.New(t.Context(), login.Config{
		Issuer: idp.Issuer, ClientID: testidp.ClientID, ClientSecret: testidp.ClientSecret,
		RedirectURL: "http://localhost:8080/login", Keys: [][]byte{cookieKey(1)},
	})
	NoError(t, err)
	cookie := serve(p, http.MethodGet, p.LoginURL("/page")).Header().Get("Set-Cookie")
	Has(t, cookie, "HttpOnly", "SameSite=Lax")
	Lacks(t, cookie, "__Host-", "Secure") // which some browsers refuse over http
}

func TestWrongSecret(t *testing.T) {
	token := func(status int, code string) faults {
		return endpoint(testidp.TokenPath, testidp.Answer(status, object{"error": code}))
	}
	for name, f := range map[string]faults{"Keycloak": token(401, "unauthorized_client"), "status 400": token(400, "invalid_client")} {
		run(t, name, func(s *scene) {
			s.idp.Misbehave(f)
			s.doesNotStart("Config.ClientSecret")
		})
	}
	for name, f := range map[string]faults{
		"a grant that is not allowed": token(400, "unauthorized_client"),
		"a 401 for the code":          token(401, "invalid_grant"),
		"an outage":                   token(503, ""),
		"no answer":                   endpoint(testidp.TokenPath, hang),
		"only in the body":            {OnlyAuth: "client_secret_post"},
	} {
		run(t, "no false alarm at "+name, func(s *scene) {
			s.idp.Misbehave(f)
			start := time.Now()
			s.start()
			Equal(s, "the wait is short", time.Since(start) < 5*time.Second, true)
		})
	}
	run(t, "found only by a sign-in", func(s *scene) {
		s.idp.Misbehave(faults{CodeFirst: true})
		s.config.ClientSecret = "hidden-password"
		Lacks(s, s.start().refused(pageURL, "client secret", "invalid_client").text, "hidden-password")
	})
}

func TestWaysToSendTheSecret(t *testing.T) {
	for _, method := range []string{"client_secret_basic", "client_secret_post"} {
		run(t, "registered for "+method, func(s *scene) {
			s.idp.Misbehave(faults{OnlyAuth: method})
			s.start().arrives(pageURL, requester)
		})
		run(t, "one try, and only "+method, func(s *scene) {
			s.idp.Misbehave(faults{OnlyAuth: method, CodeFirst: true, Discovery: set("token_endpoint_auth_methods_supported", []string{method})})
			s.start().arrives(pageURL, requester)
		})
	}
}
