package proxy_test

import (
	"encoding/base64"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/proxy"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var oldSigningKey = macaroon.NewSigningKey()

func withTokens(p *proxy.Proxy) {
	p.Gate.Caller, p.TokenKeys = nil, []macaroon.SigningKey{SigningKey, oldSigningKey}
}

func mint(name string, key macaroon.SigningKey, conditions ...macaroon.Caveat) string {
	m := Must(macaroon.New([]byte(name), location, key))
	Check(m.Add(conditions...))
	return Header(Must(m.String()))
}

func TestATokenNamesItsCaller(t *testing.T) {
	g := newRig(t, Respond(200, ""), withTokens)
	const get = "GET /db\nAuthorization: "
	for _, token := range []string{"", mint("job", macaroon.NewSigningKey()), mint("job", SigningKey, Window(-time.Hour, -time.Minute))} {
		answer := g.open(get + token)
		Equal(t, "the answer", []any{answer.StatusCode, answer.Header.Get("WWW-Authenticate")}, []any{401, `FlyV1 error="invalid_token"`})
	}
	for _, name := range []string{"", "default", "a\nb"} {
		g.expect(get+mint(name, SigningKey), 403, "-key-id")
	}
	Equal(t, "arrivals", len(g.got.All()), 0)
	for i, key := range []macaroon.SigningKey{SigningKey, oldSigningKey} {
		g.expect(get+mint("job", key), 200)
		Equal(t, "caller", g.got.All()[i].header.Get("X-Tp-Caller"), "job")
	}
	_, ticket := g.challenge("PUT /db\nAuthorization: " + mint("kim@example.com", SigningKey))
	Equal(t, "who asks", macaroon.GetCaveats[*caveats.Requester](ticket), []*caveats.Requester{{ID: "kim@example.com", Email: "kim@example.com"}})
}

func TestEvenAReadNeedsACaller(t *testing.T) {
	g := newRig(t, Respond(200, ""), func(p *proxy.Proxy) {
		p.Gate.Caller = func(r *http.Request) (*caveats.Requester, error) {
			return map[string]*caveats.Requester{"/blank": {}, "/fails": {ID: "job"}}[r.URL.Path], map[string]error{"/fails": errors.New("down")}[r.URL.Path]
		}
	})
	g.expect("GET /nobody", 401)
	g.expect("GET /blank", 401)
	g.expect("GET /fails", 500)
	Equal(t, "arrivals", len(g.got.All()), 0)
}

func TestATokenAsAPassword(t *testing.T) {
	g, token := newRig(t, Respond(200, ""), withTokens), mint("job", SigningKey)
	basic := func(password string) string {
		return "GET /db\nAuthorization: Basic " + base64.StdEncoding.EncodeToString([]byte("anybody:"+password))
	}
	Has(t, g.open("GET /db").Header.Values("WWW-Authenticate")[1], "Basic realm=")
	Equal(t, "challenges for another site", len(g.open("GET /db\nSec-Fetch-Site: cross-site").Header.Values("WWW-Authenticate")), 1)
	g.expect(basic("hunter2"), 401, `"kind":"Status"`)
	for _, from := range []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Origin: https://other.example.test", "Origin: null"} {
		g.expect(basic(token)+"\n"+from, 403, "another site")
	}
	Equal(t, "arrivals", len(g.got.All()), 0)
	g.expect(basic(token), 200)
	for _, from := range []string{"Sec-Fetch-Site: none", "Sec-Fetch-Site: same-origin", "Origin: " + location} {
		g.expect(basic(TokensOf(token)[0])+"\n"+from, 200)
	}
	g.expect("GET /db\nSec-Fetch-Site: cross-site\nAuthorization: "+token, 200) // which no browser adds by itself

	plain := newRig(t, Respond(200, ""), withTokens, func(p *proxy.Proxy) { p.Gate.Location = "http://gate.example.test" })
	token = Must(Must(macaroon.New([]byte("job"), plain.proxy.Gate.Location, SigningKey)).String())
	plain.expect(basic(token)+"\nUser-Agent: git/2", 200)
	plain.expect(basic(token)+"\nUser-Agent: Mozilla/5.0", 403, "another site")
}
