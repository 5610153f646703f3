package proxy_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/proxy"
	"github.com/macfly-go/tp/internal/store/ledger"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
	"github.com/macfly-go/tp/tptest"
)

func cancelling(id int) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":%d}}`, id)
}

// mcpReplica returns a proxy that takes the caller's name from the Authorization header.
func mcpReplica(upstream string, change func(*gate.Gate)) http.Handler {
	p := &proxy.Proxy{
		Gate: &gate.Gate{Location: location, ThirdParty: Location, Key: Key, Caller: func(r *http.Request) (*caveats.Requester, error) {
			return &caveats.Requester{ID: r.Header.Get("Authorization")}, nil
		}},
		Conditions: []macaroon.Caveat{&caveats.Review{Groups: []string{"ops"}}}, Upstream: upstream,
	}
	withMCP(p)
	change(p.Gate)
	return Must(p.Handler())
}

type mcpClient struct{ caller, session, path string }

var agent = mcpClient{"agent", "s1", "/mcp"}

// post sends a message, and delivers the answer's body.
func (c mcpClient) post(replica http.Handler, message string) <-chan string {
	r := httptest.NewRequest("POST", c.path, strings.NewReader(message))
	r.Header = http.Header{"Content-Type": {"application/json"}, "Authorization": {c.caller}}
	if c.session != "" {
		r.Header.Set("Mcp-Session-Id", c.session)
	}
	answer := make(chan string, 1)
	go func() {
		w := httptest.NewRecorder()
		replica.ServeHTTP(w, r)
		answer <- w.Body.String()
	}()
	return answer
}

// An mcpFleet is two replicas, of which the second has a newer key. It is itself the store and
// the ledger that they share.
type mcpFleet struct {
	kv.Store
	a, b  http.Handler
	gates []*gate.Gate
	third *tptest.Server
	asked chan struct{}

	ran       atomic.Int32 // tool calls that reached the upstream
	writes    Recorder[string]
	down      atomic.Bool
	signedOut atomic.Bool
	spent     *ledger.Memory
	spends    atomic.Int32
	onSpend   func()
}

func newMCPFleet(t *testing.T) *mcpFleet {
	f := &mcpFleet{Store: kv.NewMemory(0), third: tptest.NewServer(tptest.Waits), asked: make(chan struct{}, 10), spent: ledger.NewMemory(10), onSpend: func() {}}
	t.Cleanup(f.third.Close)
	f.third.TP.Key = []byte("the key that the fixture is for.")
	f.third.TP.OnEvent = func(_ context.Context, e tp.Event) {
		if e.Kind == tp.EventStarted {
			f.asked <- struct{}{}
		}
	}
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Tp-Approved-By") != "" {
			f.ran.Add(1)
		}
		Respond(200, "upstream")(w, r)
	}))
	t.Cleanup(upstream.Close)
	share := func(g *gate.Gate) {
		caller := g.Caller
		g.ThirdParty, g.Key, g.KV, g.Ledger, f.gates = f.third.URL, f.third.TP.Key, f, f, append(f.gates, g)
		g.Caller = func(r *http.Request) (*caveats.Requester, error) {
			body := Must(io.ReadAll(r.Body)) // as a check of its signature would
			r.Body = io.NopCloser(bytes.NewReader(body))
			if f.signedOut.Load() || !bytes.Contains(body, []byte(`"jsonrpc"`)) {
				return nil, nil
			}
			return caller(r)
		}
	}
	f.a = mcpReplica(upstream.URL, share)
	f.b = mcpReplica(upstream.URL, func(g *gate.Gate) {
		share(g)
		g.Key, g.OldKeys = macaroon.NewEncryptionKey(), []macaroon.EncryptionKey{g.Key}
	})
	return f
}

func (f *mcpFleet) CompareAndSwap(ctx context.Context, bucket, key string, old, value []byte, expires time.Time) (bool, error) {
	if f.down.Load() {
		return false, errors.New("the store is down")
	}
	f.writes.Add(fmt.Sprintf("%s %s %x", bucket, key, value))
	return f.Store.CompareAndSwap(ctx, bucket, key, old, value, expires)
}

func (f *mcpFleet) Spend(ctx context.Context, id string, until time.Time) (bool, error) {
	f.spends.Add(1)
	f.onSpend()
	return f.spent.Spend(ctx, id, until)
}

// wait returns once the client's call, with ID 1, is waiting at the first replica.
func (f *mcpFleet) wait(c mcpClient) <-chan string {
	answer := c.post(f.a, toolCall(1, "drop", "{}"))
	<-f.asked
	return answer
}

// stopped approves the review, and checks that the call does not run.
func (f *mcpFleet) stopped(t *testing.T, answer <-chan string, says string) {
	t.Helper()
	NoError(t, f.third.ApproveNext(t.Context()))
	Has(t, <-answer, `"isError":true`, "has not run", says)
	Equal(t, "runs", f.ran.Load(), 0)
}

func TestMCPCancellationAtAnotherReplica(t *testing.T) {
	for _, c := range []mcpClient{agent, {"agent", "", "/mcp"}} {
		f := newMCPFleet(t)
		answer := f.wait(c)
		Equal(t, "the upstream is told too", <-c.post(f.b, cancelling(1)), "upstream")
		f.stopped(t, answer, "cancelled")
		Equal(t, "approvals spent", f.spends.Load(), 0)
		Equal(t, "the next try, which has the approval", <-c.post(f.b, toolCall(2, "drop", "{}")), "upstream")
		Equal(t, "further reviews", len(f.asked), 0)
	}
}

func TestMCPCancellationCountsEvenIfItIsRefused(t *testing.T) {
	f := newMCPFleet(t)
	answer := f.wait(agent)
	cutReason := strings.Replace(cancelling(1), "}}", `,"reason":"\ud83d"}}`, 1) // as JavaScript writes half an emoji
	Has(t, <-agent.post(f.b, cutReason), "surrogate")
	f.stopped(t, answer, "cancelled")
}

func TestMCPCancellationEndsTheWait(t *testing.T) {
	t.Parallel()
	f := newMCPFleet(t)
	answer := f.wait(agent)
	<-agent.post(f.b, cancelling(1))
	Has(t, <-answer, "cancelled")
}

func TestMCPCancellationBeforeItsCall(t *testing.T) {
	f := newMCPFleet(t)
	<-agent.post(f.b, cancelling(1))
	Has(t, <-agent.post(f.a, toolCall(1, "drop", "{}")), "cancelled")
	Equal(t, "reviews", len(f.asked), 0)
}

func TestMCPCancellationWhileTheApprovalIsSpent(t *testing.T) {
	f := newMCPFleet(t)
	f.onSpend = func() { <-agent.post(f.b, cancelling(1)) }
	f.stopped(t, f.wait(agent), "cancelled")
}

func TestMCPCancellationWhenMemoryIsShort(t *testing.T) {
	f := newMCPFleet(t)
	answer := f.wait(agent)
	for size := int64(1 << 20); size > 0; {
		if core.Of(f.gates[1]).Reserve(agent.caller, size) != nil {
			size /= 2
		}
	}
	Has(t, <-agent.post(f.b, toolCall(2, "list_tables", `"`+strings.Repeat("x", 5000)+`"`)), "in memory")
	<-agent.post(f.b, cancelling(1))
	f.stopped(t, answer, "cancelled")
}

func TestMCPCancelsOnlyTheCallersOwnRequest(t *testing.T) {
	f := newMCPFleet(t)
	answer := f.wait(agent)
	for _, other := range []mcpClient{{"other", "s1", "/mcp"}, {"agent", "s2", "/mcp"}, {"agent", "s1", "/other"}} {
		<-other.post(f.a, cancelling(1))
	}
	<-agent.post(f.a, cancelling(2))
	NoError(t, f.third.ApproveNext(t.Context()))
	Equal(t, "answer", <-answer, "upstream")
}

func TestMCPChecksTheCallerAfterTheWait(t *testing.T) {
	f := newMCPFleet(t)
	answer := f.wait(agent)
	f.signedOut.Store(true)
	f.stopped(t, answer, "who is calling")
}

func TestMCPWithoutItsStore(t *testing.T) {
	f := newMCPFleet(t)
	f.down.Store(true)
	Has(t, <-agent.post(f.a, toolCall(1, "drop", "{}")), "has not run", "store is unavailable")
	Equal(t, "a passed call", <-agent.post(f.a, toolCall(2, "list_tables", "{}")), "upstream")
	Equal(t, "its cancellation", <-agent.post(f.a, cancelling(2)), "upstream")
}

// The fixture has the bucket, key and value of a waiting call, and then of a cancellation's mark.
func TestMCPCancellationFixture(t *testing.T) {
	lines := strings.Split(strings.TrimSpace(string(Must(os.ReadFile("testdata/mcp-cancellation-v1.txt")))), "\n")
	var bucket, key string
	var value []byte
	Must(fmt.Sscanf(lines[0], "%s %s %x", &bucket, &key, &value))
	f := newMCPFleet(t)
	Must(f.Store.CompareAndSwap(t.Context(), bucket, key, nil, value, time.Now().Add(time.Hour)))
	<-agent.post(f.a, cancelling(1))
	Equal(t, "the mark", f.writes.All()[0], lines[1])
	Equal(t, "the waiting call's entry", Must(f.Get(t.Context(), bucket, key)), nil)
}
