package gate_test

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/wire"
)

var (
	onCall  = &caveats.Review{Groups: []string{"on-call"}}
	vouched = &caveats.Vouched{ID: "job", ApprovedBy: []string{"ops"}}
)

func newGate() *gate.Gate {
	return &gate.Gate{
		Location: FirstParty, ThirdParty: Location, Key: Key,
		Caller: func(r *http.Request) (*caveats.Requester, error) {
			return &caveats.Requester{ID: r.Header.Get("Caller")}, nil
		},
	}
}

// An api is a gate before a handler that notes what it runs.
type api struct {
	*testing.T
	*gate.Gate
	handler http.Handler
	ran     Recorder[string] // each as "METHOD target body"
}

// Log settles which of the two is meant, so that an api is a testing.TB.
func (a *api) Log(args ...any) { a.T.Log(args...) }

func newAPI(t *testing.T, conditions ...macaroon.Caveat) *api {
	a := &api{T: t, Gate: newGate()}
	a.require(conditions...)
	return a
}

func (a *api) require(conditions ...macaroon.Caveat) {
	a.handler = a.Require(conditions...)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		a.ran.Add(strings.TrimSpace(r.Method + " " + r.URL.RequestURI() + " " + string(Must(io.ReadAll(r.Body)))))
	}))
}

func withAPI(t *testing.T, name string, test func(*api)) {
	Subtest(t, name, func(t *testing.T, _ *Network) { test(newAPI(t, onCall)) })
}

// A call is a request that can be sent again.
type call struct {
	method, host, target, body string
	header                     http.Header
}

func dropOrders() call {
	return call{"DELETE", "api.example.test", "/db/orders", "", http.Header{"Caller": {"job"}}}
}

func (c call) request(approval string) *http.Request {
	r := httptest.NewRequest("GET", c.target, strings.NewReader(c.body))
	r.Method, r.Host, r.Header = c.method, c.host, c.header.Clone()
	if approval != "" {
		r.Header.Set("Approval", approval)
	}
	return r
}

func (a *api) serve(r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	a.handler.ServeHTTP(w, r)
	return w
}

func (a *api) send(c call, approval string) *httptest.ResponseRecorder {
	return a.serve(c.request(approval))
}

// expect checks an answer that is no success, and returns its token.
func (a *api) expect(w *httptest.ResponseRecorder, status int, says string) string {
	a.Helper()
	var answer wire.Challenge
	ExpectProtocolAnswer(a.T, w, status)
	NoError(a, json.Unmarshal(w.Body.Bytes(), &answer))
	Has(a, answer.Error, says)
	Equal(a, "is a challenge", []bool{w.Header().Get("Approval-Required") == "1", answer.Token != ""}, []bool{status == 403, status == 403})
	return answer.Token
}

func (a *api) challenge(c call) string {
	a.Helper()
	return a.expect(a.send(c, "ask"), 403, "needs approval")
}

func decode(token string) *macaroon.Macaroon {
	return Must(macaroon.Decode(Must(macaroon.Parse(token))[0]))
}

// edited returns a token as its holder might change it.
func edited(token string, edit func(*macaroon.Macaroon)) string {
	m := decode(token)
	edit(m)
	return Must(m.String())
}

func ticketOf(token string) *macaroon.Caveat3P {
	return macaroon.GetCaveats[*macaroon.Caveat3P](&decode(token).UnsafeCaveats)[0]
}

func (a *api) ticket(token string) *macaroon.CaveatSet {
	all, _, err := macaroon.DischargeTicket(a.Key, Location, ticketOf(token).Ticket)
	NoError(a, err)
	return macaroon.NewCaveatSet(all...)
}

func (a *api) shown(c call) *caveats.Action {
	a.Helper()
	return macaroon.GetCaveats[*caveats.Action](a.ticket(a.challenge(c)))[0]
}

func (a *api) approve(c call) string {
	a.Helper()
	token := a.challenge(c)
	return Header(token, Discharge(a.Key, ticketOf(token), vouched))
}

type ledgerFunc func(id string, until time.Time) (bool, error)

func (f ledgerFunc) Spend(_ context.Context, id string, until time.Time) (bool, error) {
	return f(id, until)
}

var forgetful = ledgerFunc(func(string, time.Time) (bool, error) { return true, nil })
