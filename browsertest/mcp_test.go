package browsertest_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/gate/proxy"
	"github.com/macfly-go/tp/internal/store/ledger"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
	"github.com/macfly-go/tp/tptest"
)

const mcpManual = "../docs/mcp.md"

// An mcpGate is three replicas with the manual's rules. Two take requests in turn, and wait for
// long. The third takes all of them while impatient is set, and hardly waits.
type mcpGate struct {
	endpoint  string
	third     *tptest.Server
	impatient atomic.Bool
	asked     Recorder[struct{}]
	held      Recorder[proxy.Record] // calls that have ended
	passed    Recorder[proxy.Record] // POSTs that have ended
}

func newMCPGate(t *testing.T, upstream string) *mcpGate {
	g := &mcpGate{third: tptest.NewServer(tptest.Waits)}
	t.Cleanup(g.third.Close)
	g.third.TP.OnEvent = func(_ context.Context, e tp.Event) {
		if e.Kind == tp.EventStarted {
			g.asked.Add(struct{}{})
		}
	}
	store, spent := kv.NewMemory(0), ledger.NewMemory(100)
	var replicas []http.Handler
	for _, wait := range []time.Duration{time.Minute, time.Minute, 200 * time.Millisecond} {
		replicas = append(replicas, Must((&proxy.Proxy{
			Gate: &gate.Gate{
				Location: "https://tools.example.com", ThirdParty: g.third.URL, Key: g.third.TP.Key, Wait: wait, KV: store, Ledger: spent,
				Caller: func(*http.Request) (*caveats.Requester, error) { return &caveats.Requester{ID: "agent"}, nil },
			},
			Conditions: []macaroon.Caveat{&caveats.Review{Groups: []string{"on-call"}}}, Upstream: upstream,
			Rules: Must(proxy.ReadRules(strings.NewReader(Documented(mcpManual, "(?s)```\n(mcp .*?)```")))),
			Report: func(r *http.Request, record proxy.Record) {
				if record.Held {
					g.held.Add(record)
				} else if r.Method == http.MethodPost && record.Tool == "" {
					g.passed.Add(record)
				}
			},
		}).Handler()))
	}
	var turn atomic.Int32
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		replica := replicas[turn.Add(1)%2]
		if g.impatient.Load() {
			replica = replicas[2]
		}
		replica.ServeHTTP(w, r)
	}))
	t.Cleanup(func() { front.CloseClientConnections(); front.Close() })
	g.endpoint = front.URL + "/mcp"
	return g
}

var reviewLink = regexp.MustCompile(`http://\S+`)

// The Go SDK ends its session on a 413 that does not name the request.
func TestMCPSessionSurvivesALargeCall(t *testing.T) {
	a := goAgent(t, newMCPGate(t, goServer(t, true)).endpoint)
	Has(t, a.call(t.Context(), "list_runs", strings.Repeat("x", 1<<20)).Text, "has not run", "over the limit")
	Equal(t, "the next call", a.call(t.Context(), "list_runs", "any"), toolReply{})
}

func TestMCPWithTheOfficialSDKs(t *testing.T) {
	for clientName, connect := range map[string]func(*testing.T, string) agent{"Go": goAgent, "TypeScript": typeScriptAgent} {
		for serverName, serve := range map[string]func(*testing.T, bool) string{"Go": goServer, "TypeScript": typeScriptServer} {
			for _, sessions := range []bool{true, false} {
				t.Run(fmt.Sprintf("%s client, %s server, sessions %t", clientName, serverName, sessions), func(t *testing.T) {
					t.Parallel()
					g := newMCPGate(t, serve(t, sessions))
					a := connect(t, g.endpoint)
					Equal(t, "has a session", a.session != "", sessions)
					Equal(t, "speaks the 2026 revision", a.revision == "2026-07-28", clientName == "Go" && serverName == "Go" && !sessions)
					useEveryOutcome(t, g, a)
				})
			}
		}
	}
}

// useEveryOutcome takes one session through every outcome. After each, a passed call shows
// what the server has run, and that the session has survived.
func useEveryOutcome(t *testing.T, g *mcpGate, a agent) {
	ctx, stop := context.WithTimeout(t.Context(), 45*time.Second)
	defer stop()
	expect := func(got toolReply, isError bool, says, ran string) {
		t.Helper()
		Equal(t, "failure", got.Failure, "")
		Equal(t, "isError of "+got.Text, got.IsError, isError)
		Has(t, got.Text, says)
		Equal(t, "what has run", a.call(ctx, "list_runs", "any"), toolReply{Text: ran})
	}
	hold := func(ctx context.Context, tool, table string) <-chan toolReply {
		reply, before := make(chan toolReply, 1), g.asked.Count()
		go func() { reply <- a.call(ctx, tool, table) }()
		Eventually(t, "reviewers are asked", func() bool { return g.asked.Count() > before })
		return reply
	}
	Has(t, a.tools(), "drop_table", "list_runs")

	// The cancellation comes first, while no other message is on its way.
	callCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	reply, passed := hold(callCtx, "drop_table", "cancelled"), g.passed.Count()
	cancel()
	Equal(t, "the SDK reports the cancellation", (<-reply).Failure != "", true)
	Eventually(t, "the gate is told", func() bool { return g.passed.Count() > passed || g.held.Count() == 1 })
	NoError(t, g.third.ApproveNext(ctx))
	Eventually(t, "the cancelled call ends", func() bool { return g.held.Count() == 1 })
	expect(a.call(ctx, "list_slowly", "any"), false, "finished", "")

	reply = hold(ctx, "drop_table", "orders")
	NoError(t, g.third.ApproveNext(ctx))
	expect(<-reply, false, "dropped orders", "orders")

	reply = hold(ctx, "drop_slowly", "any")
	NoError(t, g.third.ApproveNext(ctx))
	expect(<-reply, false, "finished", "orders")

	reply = hold(ctx, "drop_table", "denied")
	NoError(t, g.third.RefuseNext(ctx, "that is production"))
	expect(<-reply, true, "that is production", "orders")

	expect(a.call(ctx, "shell", "any"), true, "refuse tool shell", "orders")

	expect(a.call(ctx, "list_runs ", "any"), true, "tool's name", "orders")

	g.impatient.Store(true)
	late := <-hold(ctx, "drop_table", "café")
	g.impatient.Store(false)
	expect(late, true, "call again with the same arguments", "orders")
	NoError(t, g.third.Visit(ctx, reviewLink.FindString(late.Text)))
	expect(a.call(ctx, "drop_table", "café"), false, "dropped café", "orders café")
	Equal(t, "reviews", g.asked.Count(), 5)

	NoError(t, a.close())
	if a.session != "" {
		ping := Must(http.NewRequest("POST", g.endpoint, strings.NewReader(`{"jsonrpc":"2.0","id":99,"method":"ping"}`)))
		ping.Header = http.Header{"Content-Type": {"application/json"}, "Accept": {"application/json, text/event-stream"}, "Mcp-Session-Id": {a.session}}
		answer := Must(http.DefaultClient.Do(ping))
		Check(answer.Body.Close())
		Equal(t, "the status once the session has ended", answer.StatusCode, http.StatusNotFound)
	}
}
