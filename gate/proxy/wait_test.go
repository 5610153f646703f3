package proxy_test

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/proxy"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/wire"
	"github.com/macfly-go/tp/tptest"
)

// revocations is a list that a test can add to.
type revocations struct{ sync.Map }

func (r *revocations) Revoked(_ context.Context, id string) (bool, error) {
	_, found := r.Load(id)
	return found, nil
}

// newWaitingRig has a gate that waits, and notes each ticket that it sends to the third party.
func newWaitingRig(t *testing.T, changes ...func(*proxy.Proxy)) (g *rig) {
	third := tptest.NewServer(tptest.Waits)
	t.Cleanup(third.Close)
	noteTickets := RoundTripFunc(func(r *http.Request) (*http.Response, error) {
		if r.URL.Path == wire.InitPath {
			var init wire.InitRequest
			body := Must(io.ReadAll(r.Body))
			Check(json.Unmarshal(body, &init))
			conditions, _, err := macaroon.DischargeTicket(third.TP.Key, third.URL, init.Ticket)
			Check(err)
			defer g.tickets.Add(macaroon.NewCaveatSet(conditions...))
			r.Body = io.NopCloser(bytes.NewReader(body))
		}
		return http.DefaultTransport.RoundTrip(r)
	})
	g = newRig(t, Respond(200, "done"), append([]func(*proxy.Proxy){func(p *proxy.Proxy) {
		p.Gate.ThirdParty, p.Gate.Key, p.Gate.Wait, p.Gate.Headers = third.URL, third.TP.Key, time.Minute, nil
		p.Gate.ClientOptions = []tp.ClientOption{tp.WithHTTP(&http.Client{Transport: noteTickets})}
	}}, changes...)...)
	g.third = third
	t.Cleanup(g.proxy.Gate.Drain)
	return g
}

// ask sends a request that must wait. It returns the ticket, and a function that waits for the answer.
func (g *rig) ask(text string) (ticket *macaroon.CaveatSet, expect func(status int, says ...string)) {
	g.Helper()
	before := len(g.tickets.All())
	_, answers := g.dial(onTheWire(text))
	Eventually(g, "reviewers are asked about "+text, func() bool { return len(g.tickets.All()) > before })
	return g.tickets.All()[before], func(status int, says ...string) {
		g.Helper()
		answer := Must(http.ReadResponse(answers, nil))
		Equal(g, "the status of "+text, answer.StatusCode, status)
		Has(g, string(Must(io.ReadAll(answer.Body))), says...)
	}
}

func (g *rig) approveNext() { NoError(g, g.third.ApproveNext(g.Context())) }

func actionOf(ticket *macaroon.CaveatSet) *caveats.Action {
	return macaroon.GetCaveats[*caveats.Action](ticket)[0]
}

func TestTheHeadersOfARequestThatWaits(t *testing.T) {
	g := newWaitingRig(t, func(p *proxy.Proxy) {
		p.IgnoreHeaders, p.Gate.Headers, p.CredentialHeader = []string{"x-attempt"}, []string{"X-Request-Id"}, "X-Key"
	})
	ticket, expect := g.ask("PUT /db\nX-Dry-Run: true\nX-Request-Id: 7\nAccept: text/csv\nApproval-Reason: a test" + claims +
		"\nCookie: hunter2\nX_Api_Key: hunter2\nX-Key: hunter2\nFastly-Key: hunter2\nX-Attempt: 1\nKubectl-Session: 1\nX-B3-Traceid: 1\nConnection: X-Hop\nX-Hop: 1")
	Equal(t, "detail", actionOf(ticket).Detail,
		"X-Dry-Run: true\nX-Request-Id: 7\nThese headers are dropped, so the request would run without them: Cookie, Fastly-Key, X-Hop, X-Key, X_api_key")
	g.approveNext()
	expect(200, "done")
	Equal(t, "headers", g.got.All()[0].header, http.Header{
		"X-Dry-Run": {"true"}, "X-Request-Id": {"7"}, "Accept": {"text/csv"}, "Content-Length": {"0"}, "X-Key": {"Bearer real"},
		"X-Tp-Caller": {"nightly%20job"}, "X-Tp-Approved-By": {"tptest"}, "X-Forwarded-Host": {"gate.example.test"}, "X-Forwarded-Proto": {"https"},
	})
}

func TestAChallengeFollowsTheSameRulesForHeaders(t *testing.T) {
	g := newRig(t, Respond(200, ""), func(p *proxy.Proxy) { p.Gate.Wait = time.Minute })
	approval, _ := g.challenge("PUT /db\nX-Dry-Run: true\nTraceparent: 1\nApproval: ask")
	g.expect("PUT /db\nApproval: "+approval, 403, "another request")
	g.expect("PUT /db\nX-Dry-Run: true\nTraceparent: 2\nApproval: "+approval, 200)
}

func TestAHeaderThatNamesAnotherPath(t *testing.T) {
	g := newWaitingRig(t, func(p *proxy.Proxy) { p.Gate.Wait = time.Millisecond })
	for _, header := range []string{"X-Original-URL: /other", "X_Rewrite_Url: /other", "X_Method_Override: DELETE"} {
		g.expect("GET /db\n"+header, 400, "without it")
	}
	Equal(t, "reviews and arrivals", len(g.tickets.All())+len(g.got.All()), 0)

	newRig(t, Respond(200, "")).expect("GET /db\nX-Original-URL: /other", 403, "without them: X-Original-Url")
	g = newWaitingRig(t, func(p *proxy.Proxy) { p.IgnoreHeaders = []string{"X-Original-URL"} })
	g.expect("GET /db\nX-Original-URL: /other", 200)
	Equal(t, "an ignored one", g.got.All()[0].header["X-Original-Url"], nil)
}

func TestATokenThatIsRevokedDuringTheWaitRunsNothing(t *testing.T) {
	revoked, token := new(revocations), mint("job", SigningKey)
	g := newWaitingRig(t, withTokens, func(p *proxy.Proxy) { p.Gate.Revocations = revoked })
	_, expect := g.ask("DELETE /db\nAuthorization: " + token)
	revoked.Store(Must(macaroon.Decode(Must(macaroon.Parse(token))[0])).Nonce.UUID().String(), true)
	g.approveNext()
	expect(401)
	Equal(t, "arrivals", len(g.got.All()), 0)
	g.expect("DELETE /db\nAuthorization: "+mint("job", SigningKey), 200) // the approval was kept
}

func TestACallerThatReadsTheBody(t *testing.T) {
	g := newWaitingRig(t, func(p *proxy.Proxy) {
		p.Gate.Caller = func(r *http.Request) (*caveats.Requester, error) {
			body := string(Must(io.ReadAll(r.Body)))
			r.Body = io.NopCloser(strings.NewReader(body))
			return &caveats.Requester{ID: body}, nil
		}
	})
	_, expect := g.ask("PUT /db\n\nsigned")
	g.approveNext()
	expect(200)
	Equal(t, "the body", g.got.All()[0].body, "signed")
}

func TestACallerThatReadsTheHost(t *testing.T) {
	g := newWaitingRig(t, func(p *proxy.Proxy) {
		p.Gate.Caller = func(r *http.Request) (*caveats.Requester, error) { return &caveats.Requester{ID: r.Host}, nil }
	})
	_, expect := g.ask("PUT /db")
	g.approveNext()
	expect(200)
}

func TestAnUpstreamCannotSayThatARequestWaits(t *testing.T) {
	g := newRig(t, Respond(503, "theirs", wire.HeaderApprovalPending, "1"))
	Equal(t, "the header", g.open("GET /db").Header.Get(wire.HeaderApprovalPending), "")
}

func TestARecordOfAWaitHasNoLink(t *testing.T) {
	g := newWaitingRig(t)
	g.proxy.Gate.Drain()
	answer := httptest.NewRecorder()
	g.front.Config.Handler.ServeHTTP(answer, httptest.NewRequest("DELETE", "/db", nil))
	record := g.records.All()[0]
	Equal(t, "the status, and what is logged", []any{answer.Code, record.Fault, record.Error}, []any{503, false, "the request is waiting for approval"})
}
