package bench_test

import (
	"context"
	"fmt"
	"net/http"
	"runtime"
	"sync"
	"testing"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func BenchmarkImmediateHandler(b *testing.B) {
	tickets, bodies := newTickets(500)
	bare := side{"bare", func(i int) {
		_, discharge, err := macaroon.DischargeTicket(key, location, tickets[i])
		Check(err)
		Check(discharge.Add(validity))
		Must(discharge.String())
	}}
	handler := func(p peer) side {
		d, h := newDriver("POST", tp.InitPath), dischargeAtOnce(p.server(location, 1)).ServeHTTP
		return side{p.name, func(i int) { d.call(b, h, bodies[i], http.StatusCreated) }}
	}
	takeTurns(b, turnsOf(len(tickets)), bare, handler(ours), handler(theirs))
}

func BenchmarkUndecidedPoll(b *testing.B) {
	_, bodies := newTickets(1)
	poll := func(name string, s server, h http.HandlerFunc) side {
		var d *driver
		startFlows(b, s, bodies, func(secret string) { d = newDriver("GET", tp.PollPathPrefix+secret) })
		return side{name, func(int) { d.call(b, h, "", http.StatusAccepted) }}
	}
	our, their := ours.server(location, 10).(*tp.TP), theirs.server(location, 10)
	takeTurns(b, turnsOf(2000), poll(ours.name, our, our.HandlePollRequest), poll(theirs.name, their, their.HandlePollRequest),
		poll("routed", our, our.Handler(http.NotFoundHandler(), nil).ServeHTTP))
}

func BenchmarkPendingFlowHeap(b *testing.B) {
	const flows = 100_000
	_, bodies := newTickets(flows)
	sideBySide(b, func(b *testing.B, p peer) {
		for b.Loop() {
			before, _ := LiveMemory()
			s := p.server(location, flows)
			startFlows(b, s, bodies, func(string) {})
			after, _ := LiveMemory()
			runtime.KeepAlive(s)
			b.ReportMetric(float64(after-before)/flows, "B/flow")
		}
		b.ReportMetric(0, "ns/op")
	})
}

// BenchmarkStoreSize runs whole flows through the handlers of a full store. Each
// step starts one flow and finishes the oldest, which is long out of any cache.
func BenchmarkStoreSize(b *testing.B) {
	for _, flows := range []int{1_000, 10_000, 100_000} {
		_, bodies := newTickets(flows)
		b.Run(fmt.Sprint(flows), func(b *testing.B) {
			sideBySide(b, func(b *testing.B, p peer) {
				s, d := p.server(location, flows), newDriver("GET", "/")
				var secrets []string
				started := func(secret string) { secrets = append(secrets, secret) }
				startFlows(b, s, bodies, started)
				for b.Loop() {
					d.request.URL.Path = tp.PollPathPrefix + secrets[0]
					d.call(b, s.HandlePollRequest, "", http.StatusAccepted)
					Check(s.DischargePoll(b.Context(), secrets[0], validity))
					d.call(b, s.HandlePollRequest, "", http.StatusOK)
					secrets = secrets[1:]
					startFlows(b, s, bodies[:1], started)
				}
			})
		})
	}
}

// BenchmarkStoreOnAllCores is for running with -cpu 1,2 and so on.
func BenchmarkStoreOnAllCores(b *testing.B) {
	store, pending := Must(tp.NewMemoryStore(nil, 10_000)), &tp.StoreData{Ticket: Caveat(key, location).Ticket}
	b.Run("undecided poll", func(b *testing.B) {
		b.RunParallel(func(pb *testing.PB) {
			_, secret, err := store.Insert(context.Background(), pending)
			Check(err)
			d, server := newDriver("GET", tp.PollPathPrefix+secret), &tp.TP{Store: store}
			for pb.Next() {
				d.call(b, server.HandlePollRequest, "", http.StatusAccepted)
			}
		})
	})
	b.Run("insert, decide, collect", func(b *testing.B) {
		b.RunParallel(func(pb *testing.PB) {
			for ctx := context.Background(); pb.Next(); {
				_, secret, err := store.Insert(ctx, pending)
				Check(err)
				Check(store.UpdateByPollSecret(ctx, secret, Decided))
				_, _, err = store.Collect(ctx, secret, "key")
				Check(err)
			}
		})
	})
}

// A watchCounter says when each poll has begun to wait.
type watchCounter struct {
	*tp.MemoryStore
	watching *sync.WaitGroup
}

func (s watchCounter) Watch(ctx context.Context, secret string) (<-chan struct{}, func()) {
	defer s.watching.Done()
	return s.MemoryStore.Watch(ctx, secret)
}

// BenchmarkHeldPollMemory counts heap and stacks for 10,000 polls, each on its own
// connection to a real server. The connections are in-memory pipes.
func BenchmarkHeldPollMemory(b *testing.B) {
	const polls = 10_000
	_, bodies := newTickets(polls)
	for b.Loop() {
		var watching sync.WaitGroup
		s := &tp.TP{Location: location, Key: key, Store: watchCounter{Must(tp.NewMemoryStore(nil, polls)), &watching}}
		var secrets []string
		startFlows(b, s, bodies, func(secret string) { secrets = append(secrets, secret) })
		n := NewNetwork(b)
		n.Handle(location, s.HandlePollRequest)
		dial := n.Client().Transport.(*http.Transport).DialContext

		heapBefore, stacksBefore := LiveMemory()
		watching.Add(polls)
		for _, secret := range secrets {
			conn := Must(dial(b.Context(), "tcp", "tp.example.test:443"))
			Must(fmt.Fprintf(conn, "GET /%s HTTP/1.1\r\nHost: x\r\nPrefer: wait=25\r\n\r\n", secret))
			b.Cleanup(func() { _ = conn.Close() })
		}
		watching.Wait()
		heap, stacks := LiveMemory()
		b.ReportMetric(float64(heap-heapBefore)/polls, "heap-B/poll")
		b.ReportMetric(float64(stacks-stacksBefore)/polls, "stack-B/poll")
	}
	b.ReportMetric(0, "ns/op")
}
