package testidp

import (
	"crypto/rand"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/oauth2"
)

// A grant is what a code stands for.
type grant struct {
	person   Object
	request  url.Values
	signedIn time.Time
}

func (p *Provider) discovery(w http.ResponseWriter) {
	send(w, http.StatusOK, Object{
		"issuer":                                p.Issuer,
		"authorization_endpoint":                p.Issuer + AuthorizePath,
		"token_endpoint":                        p.Issuer + TokenPath,
		"jwks_uri":                              p.Issuer + KeysPath,
		"userinfo_endpoint":                     p.Issuer + UserInfoPath,
		"response_types_supported":              []string{"code"},
		"subject_types_supported":               []string{"public"},
		"code_challenge_methods_supported":      []string{"S256"},
		"id_token_signing_alg_values_supported": []string{p.key.Algorithm},
		"token_endpoint_auth_methods_supported": []string{"client_secret_basic", "client_secret_post"},
	}, p.faults.Discovery)
}

func (p *Provider) authorize(w http.ResponseWriter, r *http.Request) {
	q := r.URL.Query()
	if q.Get("client_id") != ClientID || q.Get("response_type") != "code" || q.Get("code_challenge_method") != "S256" ||
		!slices.Contains(strings.Fields(q.Get("scope")), "openid") ||
		slices.Contains([]string{q.Get("redirect_uri"), q.Get("state"), q.Get("nonce"), q.Get("code_challenge")}, "") {
		http.Error(w, "not a code flow of the known client, with PKCE, a state and a nonce", http.StatusBadRequest)
		return
	}
	answer := url.Values{"state": {q.Get("state")}, "iss": {p.Issuer}}
	if p.person == nil {
		answer.Set("error", "access_denied")
	} else {
		if p.mustSignInAgain(q) {
			p.signedIn = time.Now()
		}
		answer.Set("code", rand.Text())
		p.codes[answer.Get("code")] = grant{p.person, q, p.signedIn}
	}
	if p.faults.Callback != nil {
		p.faults.Callback(answer)
	}
	http.Redirect(w, r, q.Get("redirect_uri")+"?"+answer.Encode(), http.StatusFound)
}

func (p *Provider) mustSignInAgain(q url.Values) bool {
	maxAge, err := time.ParseDuration(q.Get("max_age") + "s")
	return !p.faults.IgnoreMaxAge && (q.Get("prompt") == "login" || err == nil && time.Since(p.signedIn) >= maxAge)
}

func (p *Provider) token(w http.ResponseWriter, r *http.Request) {
	known := p.knowsClient(r)
	g, granted := p.codes[r.PostFormValue("code")]
	if known || p.faults.CodeFirst {
		delete(p.codes, r.PostFormValue("code"))
		if !granted || r.PostFormValue("grant_type") != "authorization_code" ||
			r.PostFormValue("redirect_uri") != g.request.Get("redirect_uri") ||
			oauth2.S256ChallengeFromVerifier(r.PostFormValue("code_verifier")) != g.request.Get("code_challenge") {
			send(w, http.StatusBadRequest, Object{"error": "invalid_grant"}, nil)
			return
		}
	}
	if !known {
		send(w, http.StatusUnauthorized, Object{"error": "invalid_client"}, nil)
		return
	}
	access := rand.Text()
	p.tokens["Bearer "+access] = g.person
	send(w, http.StatusOK, Object{"access_token": access, "token_type": "Bearer", "expires_in": 300, "id_token": p.idToken(g)}, p.faults.Tokens)
}

func (p *Provider) knowsClient(r *http.Request) bool {
	method, id, secret := "client_secret_post", r.PostFormValue("client_id"), r.PostFormValue("client_secret")
	if user, password, ok := r.BasicAuth(); ok {
		method = "client_secret_basic"
		id, _ = url.QueryUnescape(user)
		secret, _ = url.QueryUnescape(password)
	}
	return id == ClientID && secret == ClientSecret && (p.faults.OnlyAuth == "" || p.faults.OnlyAuth == method)
}

func (p *Provider) idToken(g grant) string {
	now := time.Now().Add(p.faults.Clock).Unix()
	claims := Object{"iss": p.Issuer, "aud": ClientID, "iat": now, "exp": now + 300, "nonce": g.request.Get("nonce")}
	if !p.faults.OmitAuthTime {
		claims["auth_time"] = g.signedIn.Add(p.faults.Clock).Unix()
	}
	maps.Copy(claims, g.person)
	if p.faults.IDToken != nil {
		p.faults.IDToken(claims)
	}
	if p.faults.Sign != nil {
		return p.faults.Sign(must(json.Marshal(claims)))
	}
	return Sign(p.key, must(json.Marshal(claims)))
}

func (p *Provider) userInfo(w http.ResponseWriter, r *http.Request) {
	if person, ok := p.tokens[r.Header.Get("Authorization")]; ok {
		send(w, http.StatusOK, maps.Clone(person), p.faults.UserInfo)
	} else {
		send(w, http.StatusUnauthorized, Object{"error": "invalid_token"}, nil)
	}
}
