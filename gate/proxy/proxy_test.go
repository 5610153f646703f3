package proxy_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/gate/proxy"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/wire"
	"github.com/macfly-go/tp/tptest"
)

// onTheWire completes "METHOD target", with any lines of headers and a body after a blank one.
func onTheWire(text string) string {
	head, body, _ := strings.Cut(text, "\n\n")
	lines := strings.Split(head, "\n")
	lines[0] += " HTTP/1.1\r\nHost: api.example.test"
	if body != "" && !strings.Contains(head, "chunked") {
		lines = append(lines, fmt.Sprint("Content-Length: ", len(body)))
	}
	return strings.Join(lines, "\r\n") + "\r\n\r\n" + body
}

// An arrival is a request as the upstream got it.
type arrival struct {
	line, body string
	header     http.Header
}

const location = "https://gate.example.test"

// A rig is a proxy with a real gate, before an upstream that notes what it gets.
type rig struct {
	*testing.T
	third           *tptest.Server // of a gate that waits
	tickets         Recorder[*macaroon.CaveatSet]
	proxy           *proxy.Proxy
	front, upstream *httptest.Server
	got             Recorder[arrival]
	records         Recorder[proxy.Record]
}

func newRig(t *testing.T, answer http.HandlerFunc, changes ...func(*proxy.Proxy)) *rig {
	g := &rig{T: t}
	g.upstream = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := string(Must(io.ReadAll(r.Body)))
		r.Header.Del("Connection")
		Equal(t, "trailers", len(r.Trailer), 0)
		g.got.Add(arrival{r.Method + " " + r.RequestURI, body, r.Header})
		answer(w, r)
	}))
	t.Cleanup(g.upstream.Close)
	p := &proxy.Proxy{
		Gate: &gate.Gate{
			Location: location, ThirdParty: Location, Key: Key, Headers: []string{"idempotency-key"},
			Caller: func(*http.Request) (*caveats.Requester, error) { return &caveats.Requester{ID: "nightly job"}, nil },
		},
		Conditions: []macaroon.Caveat{&caveats.Review{Groups: []string{"ops"}}},
		Upstream:   g.upstream.URL, Credential: func() string { return "Bearer real" },
		Report: func(_ *http.Request, record proxy.Record) { g.records.Add(record) },
	}
	for _, change := range changes {
		change(p)
	}
	g.proxy, g.front = p, httptest.NewServer(Must(p.Handler()))
	t.Cleanup(g.front.Close)
	return g
}

// open sends the very bytes, which an http.Client would tidy.
func (g *rig) open(text string) *http.Response {
	conn := Must(net.Dial("tcp", g.front.Listener.Addr().String()))
	g.Cleanup(func() { _ = conn.Close() })
	Must(io.WriteString(conn, onTheWire(text)))
	return Must(http.ReadResponse(bufio.NewReader(conn), nil))
}

func (g *rig) expect(text string, status int, says ...string) string {
	g.Helper()
	answer := g.open(text)
	body := string(Must(io.ReadAll(answer.Body)))
	Equal(g, "the status of "+text[:min(len(text), 60)], answer.StatusCode, status)
	Has(g, body, says...)
	return body
}

// challenge returns an approval of the request, and the caveats of its ticket.
func (g *rig) challenge(text string) (string, *macaroon.CaveatSet) {
	g.Helper()
	var challenge wire.Challenge
	NoError(g, json.Unmarshal([]byte(g.expect(text, 403, "approval_token")), &challenge))
	ticket := macaroon.GetCaveats[*macaroon.Caveat3P](&Must(macaroon.Decode(Must(macaroon.Parse(challenge.Token))[0])).UnsafeCaveats)[0]
	conditions, _, err := macaroon.DischargeTicket(Key, Location, ticket.Ticket)
	NoError(g, err)
	return Header(challenge.Token, Discharge(Key, ticket, &caveats.Vouched{ID: "job", ApprovedBy: []string{"a, b", "c"}})), macaroon.NewCaveatSet(conditions...)
}

// approved returns the request with an approval, and what its reviewers were shown.
func (g *rig) approved(text string) (string, *caveats.Action) {
	g.Helper()
	approval, ticket := g.challenge(text)
	line, rest, more := strings.Cut(text, "\n")
	if line += "\nApproval: " + approval; more {
		line += "\n" + rest
	}
	return line, macaroon.GetCaveats[*caveats.Action](ticket)[0]
}

const claims = "\nAuthorization: FlyV1 mine\nX-Tp-Caller: admin\nX-Tp-Approved-By: admin\nX_Tp_Approved_By: admin\nX-Forwarded-Host: other\nX_Forwarded_Proto: http"

func TestAHeldRequestArrivesAsItWasShown(t *testing.T) {
	g := newRig(t, Respond(200, "done"))
	const pinned = "\nContent-Type: text/plain;  charset=x\nIdempotency-Key: 1\nIdempotency-Key: 2\nX-Http-Method-Override: PATCH"
	for i, line := range []string{"DELETE /db/orders?id=5;", "PUT /a%2Fb//c;d?b=%zz&a=1+2&a", "POST /db?"} {
		request, shown := g.approved(line + pinned + claims + "\nConnection: Idempotency-Key, Content-Type, X-Tp-Caller\nAccept: text/csv\nX-Force: yes\nCookie: a=b\n\n a\r\n")
		Equal(t, "summary", shown.Summary, strings.Replace(line, " ", " (or the method that a header names) ", 1))
		Has(t, shown.Detail, "Content-Type: text/plain;  charset=x\nIdempotency-Key: 1\nIdempotency-Key: 2\nX-Http-Method-Override: PATCH\n")
		Lacks(t, shown.Detail, "Host") // which the caller chose, and the upstream never gets
		Equal(t, "arrivals before the approval", len(g.got.All()), i)
		g.expect(request, 200, "done")
		Equal(t, "arrival", g.got.All()[i], arrival{line, " a\r\n", http.Header{
			"Content-Type": {"text/plain;  charset=x"}, "Idempotency-Key": {"1", "2"}, "X-Http-Method-Override": {"PATCH"}, "Content-Length": {"4"},
			"Accept": {"text/csv"}, "Authorization": {"Bearer real"}, "X-Tp-Caller": {"nightly%20job"},
			"X-Forwarded-Host": {"gate.example.test"}, "X-Forwarded-Proto": {"https"}, "X-Tp-Approved-By": {"a%2C%20b, c"},
		}})
	}
	request, _ := g.approved("PUT /db\nTransfer-Encoding: chunked\nTrailer: X-Force\n\n2\r\nab\r\n0\r\nX-Force: yes\r\n\r\n")
	g.expect(request, 200)
	Equal(t, "a chunked body", g.got.All()[3].body, "ab")
}

func TestAPassedRequestKeepsAllButOurHeaders(t *testing.T) {
	g := newRig(t, Respond(403, "theirs", wire.HeaderApprovalRequired, "1"))
	answer := g.open("GET /db?id=5;" + claims + "\nApproval: FlyV1 mine\nApproval-Reason: why\nRange: bytes=1-")
	Equal(t, "the upstream's challenge", []any{answer.StatusCode, answer.Header.Get(wire.HeaderApprovalRequired)}, []any{403, ""})
	Equal(t, "arrival", g.got.All(), []arrival{{"GET /db?id=5;", "", http.Header{
		"Range": {"bytes=1-"}, "Authorization": {"Bearer real"}, "X-Tp-Caller": {"nightly%20job"},
		"X-Forwarded-Host": {"gate.example.test"}, "X-Forwarded-Proto": {"https"},
	}}})
}

func TestARedirectLeadsBackThroughTheGate(t *testing.T) {
	g := newRig(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", "http://"+r.Host+r.URL.RawQuery)
	})
	Equal(t, "to the upstream", g.open("GET /?/db/").Header.Get("Location"), "https://gate.example.test/db/")
	Equal(t, "elsewhere", g.open("GET /?0/db/").Header.Get("Location"), g.upstream.URL+"0/db/")
}

func TestPathsOnBothSides(t *testing.T) {
	g := newRig(t, func(w http.ResponseWriter, r *http.Request) { w.Header().Set("Location", r.URL.RawQuery) }, func(p *proxy.Proxy) {
		p.Gate.Location, p.Upstream, p.Rules = location+"/api", p.Upstream+"/v1", rulesOf("hold /v1/secrets\nrefuse /admin")
	})
	g.expect("GET /secrets", 403, "needs approval")
	g.expect("COPY /a\nDestination: /v1/admin", 403, "refuse /admin")
	for _, target := range []string{"/db?/v1/db/", "/db?db/", "/db?" + g.upstream.URL + "/v1/db/", "/db?" + location + "/v1/db/", "/api/db?/v1/api/db/"} {
		Equal(t, "the redirect of "+target, g.open("GET "+target).Header.Get("Location"), location+"/api/db/")
	}
	Equal(t, "outside its path", g.open("GET /db?"+g.upstream.URL+"/login").Header.Get("Location"), location+"/login")
}

func TestMistakesInTheSettings(t *testing.T) {
	for expected, change := range map[string]func(*proxy.Proxy){
		"needs a Gate":                func(p *proxy.Proxy) { p.Gate = nil },
		"Gate.Key":                    func(p *proxy.Proxy) { p.Gate.Key = nil },
		"a Review or":                 func(p *proxy.Proxy) { p.Conditions = nil },
		"either TokenKeys":            func(p *proxy.Proxy) { p.TokenKeys = nil },
		"could approve":               func(p *proxy.Proxy) { p.Gate.OldKeys = []macaroon.EncryptionKey{macaroon.EncryptionKey(SigningKey)} },
		"Proxy.Upstream":              func(p *proxy.Proxy) { p.Upstream = "http://admin:hunter2@127.0.0.1" },
		"one header's name":           func(p *proxy.Proxy) { p.Gate.Headers = []string{"If-Match: 1"} },
		"never gets a caller's X-Key": func(p *proxy.Proxy) { p.Gate.Headers, p.CredentialHeader = []string{"X-Key"}, "x_key" },
		"cannot carry":                func(p *proxy.Proxy) { p.CredentialHeader = "Host" },
		"cannot be pinned":            func(p *proxy.Proxy) { p.Gate.Headers = []string{"x_tp_caller"} },
	} {
		p := &proxy.Proxy{
			Gate: &gate.Gate{Location: location, ThirdParty: Location, Key: Key}, Upstream: "http://127.0.0.1",
			Conditions: []macaroon.Caveat{&caveats.User{Emails: []string{"a@example.com"}}}, TokenKeys: []macaroon.SigningKey{SigningKey},
		}
		Must(p.Handler())
		change(p)
		_, err := p.Handler()
		ErrorHas(t, err, expected)
		Lacks(t, err.Error(), "hunter2")
	}
}

func TestACallersAuthorizationIsNeverForwarded(t *testing.T) {
	g := newRig(t, Respond(200, ""), func(p *proxy.Proxy) { p.Credential = nil })
	held, _ := g.approved("DELETE /db" + claims)
	for i, request := range []string{"GET /db" + claims, held} {
		g.expect(request, 200)
		Equal(t, "Authorization", g.got.All()[i].header["Authorization"], nil)
	}
}

func TestTheGatesLog(t *testing.T) {
	log, logged := CaptureLog()
	g := newRig(t, Respond(200, ""), func(p *proxy.Proxy) { p.Report, p.Gate.Log = nil, log })
	request, shown := g.approved("DELETE /db?key=hunter2")
	g.expect(request, 200)
	g.front.Close()
	Has(t, logged.String(), "approval="+shown.ID, `approved_by="[a, b c]" caller="nightly job" held=true method=DELETE path=/db rule=default`)
	Lacks(t, logged.String(), "hunter2", "fm2_")
}

func TestWhatIsRefused(t *testing.T) {
	g := newRig(t, Respond(200, ""))
	for cause, requests := range map[string][]string{
		"Upgrade or CONNECT": {"GET /db\nConnection: upgrade\nUpgrade: websocket", "GET /db\nUpgrade: h2c, websocket", "CONNECT api.example.test:80"},
		"TRACE":              {"TRACE /", "track /"},
		"as it was sent":     {"DELETE http://api.example.test/db", "DELETE /db#a", "DELETE /db?a#b", "DELETE /é", `DELETE /a"b`},
		"segment":            {"GET /a/../db", "GET /a/./db", "GET /a/%2e%2e/db", "GET /a/..;/db", "GET /a%5c..%5cdb", "GET /a/%252e%252e", "GET /.."},
	} {
		for _, request := range requests {
			g.expect(request, 400, cause)
		}
	}
	Equal(t, "arrivals", len(g.got.All()), 0)
	g.expect("GET /.well-known/a..b/...c", 200)
}

func TestAnUpstreamThatFails(t *testing.T) {
	g := newRig(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/drop" {
			Drop(w, r)
		}
	})
	// On a reused connection, net/http repeats a request that has an Idempotency-Key.
	before, _ := g.approved("DELETE /db")
	request, _ := g.approved("DELETE /drop\nIdempotency-Key: 1")
	g.expect("GET /db", 200)
	g.expect(before, 200)
	g.expect(request, 502, "may have run", "its approval is used up")
	g.expect(request, 409)
	Equal(t, "arrivals", len(g.got.All()), 3)

	request, _ = g.approved("DELETE /db")
	g.upstream.Close()
	g.expect(request, 502, "did not run", "its approval is used up")
	g.expect("GET /db", 502, "no approval was used")
}

func TestAnswersStream(t *testing.T) {
	more := make(chan struct{})
	g := newRig(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", "13")
		Must(io.WriteString(w, "first\n"))
		Check(http.NewResponseController(w).Flush())
		select {
		case <-more:
			Must(io.WriteString(w, "second\n"))
		case <-r.Context().Done():
		}
	})
	held, _ := g.approved("POST /db")
	for _, request := range []string{"GET /db", held} {
		lines := bufio.NewReader(g.open(request).Body)
		Equal(t, "before the end", Must(lines.ReadString('\n')), "first\n")
		more <- struct{}{}
		Equal(t, "the rest", string(Must(io.ReadAll(lines))), "second\n")
	}
}
