package gate_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/internal/held"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// holdAs puts the gate before the handler with the options that only a proxy has.
func (a *api) holdAs(options held.Request) {
	a.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		q := options
		q.Gate, q.Policy, q.HTTP, q.Caller = core.Of(a.Gate), core.NewPolicy([]macaroon.Caveat{onCall}), r, Must(a.Caller(r))
		q.Reauthenticate = func() (*caveats.Requester, *core.Outcome) { return q.Caller, nil }
		q.Serve(w, Respond(200, ""), func(*core.Outcome) {})
	})
}

func TestASpan(t *testing.T) {
	c := dropOrders()
	span := held.Request{Span: 10 * time.Minute, Summary: "write /db", Headers: []string{"X-Tenant", "If-Match", "Idempotency-Key"}}
	withWait(t, "covers other requests of its kind", func(a *waitingAPI) {
		a.holdAs(span)
		a.pending(c)
		a.decide("approve")
		other := call{"PUT", c.host, "/db/users?a", strings.Repeat("x", 1<<20), http.Header{
			"Caller": {"job"}, "Content-Type": {"text/plain"}, "If-Match": {"1"}, "Idempotency-Key": {"1"},
		}}
		Equal(a, "statuses", []int{a.send(c, "").Code, a.send(other, "").Code, a.send(c, "").Code}, []int{200, 200, 200})

		for _, name := range []string{"Caller", "X-Tenant", "X-Http-Method"} {
			other := dropOrders()
			other.header.Set(name, "other")
			a.pending(other)
		}
		other = dropOrders()
		other.host = "other.example.test"
		a.pending(other)
		for _, other := range []held.Request{{}, {Span: span.Span, Summary: "write /"}, {Span: time.Hour, Summary: span.Summary}} {
			a.holdAs(other)
			a.pending(c)
		}
		a.expect(a.send(c, "ask"), 500, "internal")
	})
	for name, times := range map[string][2]time.Duration{
		"collected late": {0, 9 * time.Minute}, "approved near the end of the hour": {59 * time.Minute, 0},
	} {
		withWait(t, "lasts from the approval, "+name, func(a *waitingAPI) {
			a.holdAs(span)
			a.pending(c)
			time.Sleep(times[0])
			a.decide("approve")
			for _, pause := range []time.Duration{times[1], span.Span - times[1] - time.Second} {
				time.Sleep(pause)
				Equal(a, "status", a.send(c, "").Code, 200)
			}
			time.Sleep(2 * time.Second)
			a.pending(c)
		})
	}
	withWait(t, "ends even if the discharge does not", func(a *waitingAPI) {
		third, asked := NewTP(), 0
		a.network.Handle(Location, third.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			asked++
			Equal(a, "the ticket's last caveats", Must(tp.CaveatsFromRequest(r))[4:], []macaroon.Caveat{&caveats.Span{Seconds: 600}, new(auth.MaxValidity(600))})
			third.RespondDischarge(w, r, vouched)
		}), nil).ServeHTTP)
		a.ClientOptions = []tp.ClientOption{tp.WithHTTP(a.network.Client())}
		a.holdAs(span)
		for _, want := range []int{1, 1, 2} {
			Equal(a, "status and reviews", []int{a.send(c, "").Code, asked}, []int{200, want})
			time.Sleep(6 * time.Minute)
		}
	})
}

func TestWhatAProxyCanShow(t *testing.T) {
	withAPI(t, "part of a body", func(a *api) {
		a.holdAs(held.Request{ShowPart: true})
		c := dropOrders()
		c.body = "small"
		Equal(a, "summary", a.shown(c).Summary, "DELETE /db/orders")
		c.body = strings.Repeat("x", 1<<20)
		shown, approval := a.shown(c), a.approve(c)
		Equal(a, "summary", shown.Summary, "DELETE /db/orders (only part of the body is shown)")
		Has(a, shown.Detail, fmt.Sprintf("has 1048576 bytes, and its SHA-256 is %x.\nIt begins:\nxxx", sha256.Sum256([]byte(c.body))))
		c.body = c.body[1:] + "y"
		a.expect(a.send(c, approval), 403, "another request")
		c.target += strings.Repeat("x", 2500)
		a.expect(a.send(c, ""), 413, "too large to show")
	})
	withAPI(t, "dropped and hidden headers", func(a *api) {
		a.holdAs(held.Request{Summary: "tool drop", Dropped: []string{"X-Dry-Run"}, Headers: []string{"Session"}, Hidden: []string{"Session"}})
		c := dropOrders()
		c.header.Set("Session", "1")
		a.expect(a.send(c, ""), 403, "without them: X-Dry-Run")
		shown, approval := a.shown(c), a.approve(c)
		Equal(a, "shown", []string{shown.Summary, shown.Detail},
			[]string{"tool drop", "DELETE /db/orders\nThese headers are dropped, so the request would run without them: X-Dry-Run"})
		c.header.Set("Session", "2")
		a.expect(a.send(c, approval), 403, "another request")
	})
}
