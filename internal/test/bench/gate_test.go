package bench_test

import (
	"context"
	"encoding/json"
	"fmt"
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
	job     = &caveats.Requester{ID: "job"}
	onCall  = &caveats.Review{Groups: []string{"on-call"}}
	vouched = &caveats.Vouched{ID: "job", ApprovedBy: []string{"ops"}}
)

// forgetful lets one approval be measured many times.
type forgetful struct{}

func (forgetful) Spend(context.Context, string, time.Time) (bool, error) { return true, nil }

// A gated is one request to a gate.
type gated struct {
	b       *testing.B
	handler http.Handler
	driver  *driver
	body    string
}

func newGated(b *testing.B, ledger gate.Ledger, body string) *gated {
	g := &gate.Gate{
		Location: FirstParty, ThirdParty: location, Key: key, Ledger: ledger,
		Caller: func(*http.Request) (*caveats.Requester, error) { return job, nil },
	}
	if body != "" {
		g.Describe = func(*http.Request, []byte) (string, string) { return "Upload", "" }
	}
	d := newDriver("DELETE", "/db/orders")
	d.request.Host, d.request.ContentLength = "api.example.test", int64(len(body))
	return &gated{b, g.Require(onCall)(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })), d, body}
}

func (g *gated) challenge() {
	delete(g.driver.request.Header, wire.HeaderApproval)
	g.driver.call(g.b, g.handler.ServeHTTP, g.body, http.StatusForbidden)
}

func (g *gated) admit(approval []string) {
	g.driver.request.Header[wire.HeaderApproval] = approval
	g.driver.call(g.b, g.handler.ServeHTTP, g.body, http.StatusNoContent)
}

func (g *gated) approval() []string {
	var challenge wire.Challenge
	r, w := httptest.NewRequest("DELETE", "/db/orders", strings.NewReader(g.body)), httptest.NewRecorder()
	r.Host = g.driver.request.Host
	g.handler.ServeHTTP(w, r)
	Check(json.Unmarshal(w.Body.Bytes(), &challenge))
	return []string{discharging(challenge.Token)}
}

func discharging(token string) string {
	ticket := macaroon.GetCaveats[*macaroon.Caveat3P](&Must(macaroon.Decode(Must(macaroon.Parse(token))[0])).UnsafeCaveats)[0]
	return Header(token, Discharge(key, ticket, validity, vouched))
}

// bareChallenge makes a token like the gate's, with the dependency alone.
func bareChallenge() string {
	m := Must(macaroon.New(make([]byte, 33), FirstParty, SigningKey))
	action := &caveats.Action{ID: m.Nonce.UUID().String(), Service: FirstParty, Summary: "DELETE /db/orders"}
	Check(m.Add(validity, Must(macaroon.NewCaveat3P(key, location, onCall, job, action, validity))))
	return Must(m.String())
}

func BenchmarkGate(b *testing.B) {
	b.Run("challenge", func(b *testing.B) {
		g := newGated(b, nil, "")
		takeTurns(b, turnsOf(300), side{"bare", func(int) { bareChallenge() }}, side{"ours", func(int) { g.challenge() }})
	})
	b.Run("admission", func(b *testing.B) {
		var g *gated
		ours, theirs := make([][]string, 200), make([]string, 200)
		trusted := map[string][]macaroon.EncryptionKey{location: {key}}
		takeTurns(b, func() int {
			g = newGated(b, nil, "") // whose ledger, in memory, would otherwise fill
			for i := range ours {
				ours[i], theirs[i] = g.approval(), discharging(bareChallenge())
			}
			return len(ours)
		}, side{"bare", func(i int) {
			tokens := Must(macaroon.Parse(theirs[i]))
			Must(Must(macaroon.Decode(tokens[0])).Verify(SigningKey, tokens[1:], trusted))
		}}, side{"ours", func(i int) { g.admit(ours[i]) }})
	})
}

func BenchmarkGateBody(b *testing.B) {
	for _, size := range []int{10_000, 100_000, 1_000_000} {
		g := newGated(b, forgetful{}, strings.Repeat("x", size))
		approval := g.approval()
		for name, do := range map[string]func(){"challenge": g.challenge, "admission": func() { g.admit(approval) }} {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) {
				for b.ReportAllocs(); b.Loop(); {
					do()
				}
			})
		}
	}
}

// BenchmarkGateHeap reports the whole live heap. Run it alone, with -benchtime 1x.
func BenchmarkGateHeap(b *testing.B) {
	for b.Loop() {
		g, seen := newGated(b, nil, ""), 0
		for _, challenges := range []int{1, 10_000, 1_000_000} {
			for ; seen < challenges; seen++ {
				g.challenge()
			}
			heap, _ := LiveMemory()
			b.ReportMetric(float64(heap)/1e6, fmt.Sprint("MB-after-", challenges))
		}
		g.challenge()
	}
	b.ReportMetric(0, "ns/op")
}
