package proxy_test

import (
	"bufio"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp/gate/proxy"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func (g *rig) dial(text string) (net.Conn, *bufio.Reader) {
	conn := Must(net.Dial("tcp", g.front.Listener.Addr().String()))
	g.Cleanup(func() { _ = conn.Close() })
	Check(conn.SetDeadline(time.Now().Add(20 * time.Second)))
	Must(io.WriteString(conn, text))
	return conn, bufio.NewReader(conn)
}

func before(upstream *httptest.Server) func(*proxy.Proxy) {
	return func(p *proxy.Proxy) { p.Upstream = upstream.URL }
}

func TestAnUploadGoesOnAfterTheAnswerBegins(t *testing.T) {
	echo := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		Check(http.NewResponseController(w).EnableFullDuplex())
		Check(http.NewResponseController(w).Flush())
		_, _ = io.Copy(w, r.Body)
	}))
	t.Cleanup(echo.Close)
	first, rest := strings.Repeat("a", 5000), strings.Repeat("b", 5000)
	conn, answers := newRig(t, nil, before(echo), withRules("pass /")).dial("PUT /file HTTP/1.1\r\nHost: a\r\nContent-Length: 10000\r\n\r\n" + first)
	answer := Must(http.ReadResponse(answers, nil))
	Must(io.WriteString(conn, rest))
	Equal(t, "all of it came back", string(Must(io.ReadAll(answer.Body))) == first+rest, true)
	Equal(t, "the connection ends", answer.Close, true)
}

func TestOneContinue(t *testing.T) {
	g := newRig(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusContinue) }, withRules("pass POST /search"))
	for _, kind := range []string{"application/json", "text/plain"} {
		conn, answers := g.dial("POST /search HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 2\r\nContent-Type: " + kind + "\r\n\r\n")
		Equal(t, "the first answer", Must(http.ReadResponse(answers, nil)).StatusCode, 100)
		Must(io.WriteString(conn, "{}"))
		second := Must(http.ReadResponse(answers, nil))
		Equal(t, "the second, and whether the connection ends", []any{second.StatusCode, second.Close}, []any{200, false})
	}
}

func TestAnOfferToUpgradeIsIgnored(t *testing.T) {
	g := newRig(t, Respond(200, ""))
	g.expect("GET /db\nConnection: Upgrade, HTTP2-Settings\nUpgrade: h2c\nHTTP2-Settings: AAEAAEAA", 200)
	g.expect("GET /db\nConnection: Upgrade\nUpgrade: TLS/1.2", 200)
	for _, got := range g.got.All() {
		Equal(t, "what the upstream was offered", got.header.Get("Upgrade")+got.header.Get("Http2-Settings"), "")
	}
}

func TestAFailedHandshakeRanNothing(t *testing.T) {
	untrusted := httptest.NewUnstartedServer(Respond(200, ""))
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	t.Cleanup(untrusted.Close)
	Lacks(t, newRig(t, nil, before(untrusted)).expect("GET /db", 502, "did not run"), "127.0.0.1")
}

func TestAnAnswerArrivesAsItWasGiven(t *testing.T) {
	g := newRig(t, func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.Header()["Content-Type"] = nil
		w.Header().Set("Content-Length", "6")
		w.Header().Set("Location", "../a")
		w.Header().Set("Content-Location", "https://"+r.Host+"?a")
		w.Header().Set("Link", "<http://"+r.Host+`/db?page=2>; rel="next", <https://docs.example.test/>; rel=help`)
		Must(io.WriteString(w, "<html>"))
	})
	_, answers := g.dial(onTheWire("GET /db"))
	Equal(t, "the hint", Must(http.ReadResponse(answers, nil)).StatusCode, 103)
	header := Must(http.ReadResponse(answers, nil)).Header
	header.Del("Date")
	Equal(t, "headers", header, http.Header{
		"Content-Length": {"6"}, "Location": {"../a"}, "Content-Location": {"https://gate.example.test?a"},
		"Link": {`<https://gate.example.test/db?page=2>; rel="next", <https://docs.example.test/>; rel=help`},
	})
}

func TestKindsOfUpstream(t *testing.T) {
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		Must(fmt.Fprintln(w, r.Host, r.Header["X-Key"], r.Header["X_key"], r.Header["Authorization"]))
	})
	secure := httptest.NewTLSServer(echo)
	t.Cleanup(secure.Close)
	g := newRig(t, nil, before(secure), func(p *proxy.Proxy) {
		p.UpstreamTLS, p.CredentialHeader, p.KeepHost = secure.Client().Transport.(*http.Transport).TLSClientConfig, "x-key", true
	})
	const own = "\nX-Key: mine\nX_Key: mine\nAuthorization: mine"
	held, shown := g.approved("PUT /db" + own)
	Has(t, shown.Detail, "Host: api.example.test")
	for _, request := range []string{"GET /db" + own, held} {
		g.expect(request, 200, "api.example.test [Bearer real] [] []")
	}

	socket := filepath.Join(t.TempDir(), "s")
	local := &httptest.Server{Listener: Must(net.Listen("unix", socket)), Config: &http.Server{Handler: echo}}
	local.Start()
	t.Cleanup(local.Close)
	newRig(t, nil, func(p *proxy.Proxy) { p.Upstream = "unix:" + socket }).expect("GET /db", 200, "localhost [] [] [Bearer real]")
}

func TestAPinnedForwardedHeaderArrivesAsItWasShown(t *testing.T) {
	const own = "\nX-Forwarded-Host: other\nX-Forwarded-Proto: http"
	g := newRig(t, Respond(200, ""), func(p *proxy.Proxy) { p.Gate.Headers = []string{"X-Forwarded-Host", "X-Forwarded-Proto"} })
	approved, shown := g.approved("PUT /db" + own)
	Has(t, shown.Detail, own[1:])
	for request, want := range map[string]string{approved: "http://other", "GET /db" + own: location} {
		g.expect(request, 200)
		got := g.got.All()[len(g.got.All())-1].header
		Equal(t, "what arrived", got.Get("X-Forwarded-Proto")+"://"+got.Get("X-Forwarded-Host"), want)
	}
}
