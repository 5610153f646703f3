package proxy_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/gate/proxy"
	"github.com/macfly-go/tp/internal/store/ledger"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestNoHeaderIsDroppedInSilence(t *testing.T) {
	g := newRig(t, Respond(200, ""))
	const request = "MOVE /a\nDestination: /b\nOverwrite: F\nPrefer: tx=rollback\nX-Dry-Run: true\nCookie: a=b\nTraceparent: 1\nX-Forwarded-For: a\nAccept: */*"
	g.expect(request, 403, "without them: Cookie, X-Dry-Run (")
	approved, shown := g.approved(request)
	Has(t, shown.Detail, "Destination: /b\nOverwrite: F\nPrefer: tx=rollback\n", "without them: Cookie, X-Dry-Run")
	g.expect(strings.Replace(approved, "\nOverwrite: F", "", 1), 403, "another request")
	g.expect(approved, 200)
	got := g.got.All()[0].header
	Equal(t, "what arrived", []string{got.Get("Overwrite"), got.Get("Prefer"), got.Get("X-Dry-Run")}, []string{"F", "tx=rollback", ""})
	Equal(t, "the log", g.records.All()[0].Fields()["dropped_headers"], "Cookie, X-Dry-Run")
}

func TestAVendorsHeaderIsNotTakenForItsProxys(t *testing.T) {
	g := newRig(t, Respond(200, ""))
	g.expect("PURGE /a\nFastly-Soft-Purge: 1\nFastly-Client-Ip: a\nFly-Force-Instance-Id: 1", 403, "without them: Fastly-Soft-Purge, Fly-Force-Instance-Id (")
}

func TestACallerCannotChooseTheUpstreamsLinks(t *testing.T) {
	g := newRig(t, Respond(200, ""))
	g.expect("GET /a\nX-Forwarded-Port: 1\nX-Forwarded-Prefix: /b\nX-Forwarded_Scheme: c", 200)
	Lacks(t, fmt.Sprint(g.got.All()[0].header), "Port", "Prefix", "cheme")
}

// The command of release eb03075 was a Gate with these Headers, so the two must agree on a digest.
func TestAnApprovalOfTheReleasedProxyStillRuns(t *testing.T) {
	var released http.Handler
	g := newRig(t, Respond(200, ""), func(p *proxy.Proxy) {
		p.Gate.Headers = nil
		p.Gate.Ledger = ledger.NewMemory(10)
		released = (&gate.Gate{
			Location: location, ThirdParty: Location, Key: Key, Caller: p.Gate.Caller, Ledger: p.Gate.Ledger,
			Headers: []string{"Content-Range", "If-Match", "If-None-Match", "If-Unmodified-Since"},
		}).Require(p.Conditions...)(nil)
	})
	current := g.front
	g.front = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Host = "gate.example.test"
		released.ServeHTTP(w, r)
	}))
	defer g.front.Close()
	approved, _ := g.approved("PUT /db\nIf-Match: 1\nX-Other: 1\n\nrow")
	g.front = current
	g.expect(approved, 200)
}
