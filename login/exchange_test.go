package login_test

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestMisbehavingProvider(t *testing.T) {
	const markup = `<script>alert(1)</script>`
	answer := func(name, value string) faults { return faults{Callback: func(v url.Values) { v.Set(name, value) }} }
	signedBy := func(key jose.JSONWebKey) faults {
		return faults{Sign: func(payload []byte) string { return testidp.Sign(key, payload) }}
	}
	unsigned := func(payload []byte) string {
		return base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)) + "." + base64.RawURLEncoding.EncodeToString(payload) + "."
	}
	thin := func(f faults) faults { f.IDToken = drop("groups"); return f }
	down := testidp.Answer(http.StatusServiceUnavailable, nil)
	cut := func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }
	endless := func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, strings.Repeat(" ", 2<<20)) }
	past := time.Date(1999, 1, 1, 0, 0, 0, 0, time.UTC).Unix()

	for name, c := range map[string]struct {
		faults
		want string
	}{
		"an error, and a code": {answer("error", "temporarily_unavailable"), "temporarily_unavailable"},
		"no code":              {answer("code", ""), "has no code"},
		"an unknown code":      {answer("code", "x"), "invalid_grant"},
		"another's answer":     {answer("iss", "https://evil.example"), "another issuer"},
		"tokens down":          {endpoint(testidp.TokenPath, down), "503"},
		"tokens hang":          {endpoint(testidp.TokenPath, hang), timedOut},
		"tokens cut":           {endpoint(testidp.TokenPath, cut), "EOF"},
		"tokens endless":       {endpoint(testidp.TokenPath, endless), "did not finish"},
		"an error with a 200":  {faults{Tokens: set("error", "server_error")}, "server_error"},
		"a bare 401":           {endpoint(testidp.TokenPath, testidp.Answer(401, nil)), "client secret"},
		"no access token":      {faults{Tokens: drop("access_token")}, "missing access_token"},
		"no ID token":          {faults{Tokens: drop("id_token")}, "no ID token"},
		"a number for a token": {faults{Tokens: set("id_token", 1)}, "no ID token"},
		"a malformed ID token": {faults{Tokens: set("id_token", "a.b.c")}, "malformed"},
		"no signature":         {faults{Sign: unsigned}, "algorithm"},
		"an unknown key":       {signedBy(testidp.NewKey()), "signature"},
		"a shared key":         {signedBy(jose.JSONWebKey{Key: cookieKey(9), Algorithm: "HS256"}), "algorithm"},
		"keys down":            {endpoint(testidp.KeysPath, down), "503"},
		"keys hang":            {endpoint(testidp.KeysPath, hang), timedOut},
		"another issuer":       {faults{IDToken: set("iss", "https://evil.example")}, "different provider"},
		"another audience":     {faults{IDToken: set("aud", "another")}, "audience"},
		"two audiences":        {faults{IDToken: set("aud", []string{"another", testidp.ClientID})}, "several audiences, and names no"},
		"another party":        {faults{IDToken: set("azp", "another")}, "(azp) is not this client"},
		"expired":              {faults{IDToken: set("exp", past)}, "expired"},
		"no expiry":            {faults{IDToken: drop("exp")}, "expired"},
		"not yet valid":        {faults{IDToken: set("nbf", 2*past)}, "nbf"},
		"another nonce":        {faults{IDToken: set("nonce", "another")}, "nonce"},
		"no nonce":             {faults{IDToken: drop("nonce")}, "nonce"},
		"no subject":           {faults{IDToken: drop("sub")}, "no subject"},
		"UserInfo of another":  {thin(faults{UserInfo: set("sub", "another")}), "another subject"},
		"UserInfo of nobody":   {thin(faults{UserInfo: drop("sub")}), "another subject"},
		"UserInfo down":        {thin(endpoint(testidp.UserInfoPath, down)), "503"},
		"UserInfo hangs":       {thin(endpoint(testidp.UserInfoPath, hang)), timedOut},
		"UserInfo endless":     {thin(endpoint(testidp.UserInfoPath, endless)), "too large"},
	} {
		run(t, name, func(s *scene) {
			s.start().idp.Misbehave(c.faults)
			r := s.refused(pageURL, c.want)
			Equal(s, "cookies left", len(s.cookies()), 0)
			s.idp.Misbehave(faults{})
			time.Sleep(time.Second)
			s.arrives(r.link("again"), requester)
		})
	}

	run(t, "markup in an error", func(s *scene) {
		s.start().idp.Misbehave(answer("error", markup+"\u202e"+strings.Repeat("long ", 1000)))
		r := s.open(pageURL)
		Has(s, r.text, markup)
		Lacks(s, r.html, markup, "\u202e", strings.Repeat("long ", 100))
	})
}

func TestNoRedirectTakesTheSecretElsewhere(t *testing.T) {
	for name, target := range map[string]string{
		"another host": "https://evil.example", "another port": issuer + ":8443", "another scheme": "http://id.example.net",
	} {
		run(t, name, func(s *scene) {
			s.network.Handle(target, func(http.ResponseWriter, *http.Request) { s.Error("the redirect was followed") })
			s.idp.Misbehave(endpoint(testidp.TokenPath, http.RedirectHandler(target, http.StatusTemporaryRedirect).ServeHTTP))
			s.start().refused(pageURL, "307")
		})
	}
}

func TestProviderThatQuotesSecrets(t *testing.T) {
	var secrets []string
	quote := func(w http.ResponseWriter, r *http.Request) {
		_, credentials, _ := strings.Cut(strings.TrimRight(r.Header.Get("Authorization"), "="), " ")
		secrets = []string{credentials, testidp.ClientSecret, url.QueryEscape(testidp.ClientSecret)}
		if r.Method == http.MethodPost {
			secrets = append(secrets, r.FormValue("code"), r.FormValue("code_verifier"))
		}
		testidp.Answer(400, object{"error": "invalid_request", "error_description": fmt.Sprint(secrets)})(w, r)
	}
	for _, path := range []string{testidp.TokenPath, testidp.UserInfoPath} {
		run(t, path, func(s *scene) {
			f := endpoint(path, quote)
			f.IDToken = drop("groups")
			s.start().idp.Misbehave(f)
			r := s.refused(pageURL, "[redacted]")
			Lacks(s, r.text, secrets...)
		})
	}
	run(t, testidp.KeysPath, func(s *scene) {
		var idToken string
		f := endpoint(testidp.KeysPath, func(w http.ResponseWriter, _ *http.Request) { http.Error(w, idToken, http.StatusInternalServerError) })
		f.Tokens = func(o object) { idToken = o["id_token"].(string) }
		s.start().idp.Misbehave(f)
		s.refused(pageURL, "500 Internal Server Error [redacted]")
	})
	run(t, "at the start", func(s *scene) {
		s.idp.Misbehave(endpoint(testidp.TokenPath, testidp.Answer(401, object{"error": "invalid_client", "error_description": "not " + testidp.ClientSecret})))
		s.doesNotStart("not [redacted]")
	})
}

func TestProviderWithinTheStandard(t *testing.T) {
	for name, f := range map[string]faults{
		"no iss in the answer": {Callback: func(v url.Values) { v.Del("iss") }},
		"HS256 as well":        {Discovery: set(algorithms, []string{"HS256", "ES256"})},
		"no UserInfo":          {Discovery: drop("userinfo_endpoint"), IDToken: drop("groups")},
		"two audiences":        {IDToken: func(o object) { o["aud"], o["azp"] = []string{"project", testidp.ClientID}, testidp.ClientID }},
	} {
		run(t, name, func(s *scene) {
			s.idp.Misbehave(f)
			s.start().arrives(pageURL, requester)
		})
	}
	run(t, "a new signing key", func(s *scene) {
		s.start().arrives(pageURL, requester)
		s.idp.RotateKey()
		s.newBrowser()
		s.arrives(pageURL, requester)
	})
}
