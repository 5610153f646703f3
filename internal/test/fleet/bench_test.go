package fleet_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func eachDatabase(b *testing.B, run func(*testing.B, database)) {
	for _, db := range databases {
		b.Run(db.name, func(b *testing.B) { run(b, db.on(b, db.durable(b))) })
	}
}

// serve answers each init request with a poll URL, and passes on the secret.
func serve(started func(pollSecret string)) func(*tp.TP) http.Handler {
	return func(server *tp.TP) http.Handler {
		return server.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { started(server.RespondPoll(w, r)) }), nil)
	}
}

// BenchmarkDecisionToDischarge times from the start of DischargePoll on one
// replica until the client, whose poll another replica holds, has its discharge.
func BenchmarkDecisionToDischarge(b *testing.B) {
	eachDatabase(b, func(b *testing.B, db database) {
		secrets, fetched := make(chan string, 1), make(chan time.Time)
		holder, decider := startReplica(b, db, "", serve(func(s string) { secrets <- s })), startReplica(b, db, "", serve(nil))
		Eventually(b, "each replica listens", func() bool { return db.listeners() == 2 })
		client, token := tp.NewClient(FirstParty), Token(Caveat(key, holder.Location))
		var times []time.Duration
		for b.Loop() {
			go func() {
				Must(client.FetchDischargeTokens(b.Context(), token))
				fetched <- time.Now()
			}()
			secret := <-secrets
			time.Sleep(5 * time.Millisecond) // for the poll to be held
			start := time.Now()
			NoError(b, decider.DischargePoll(b.Context(), secret))
			times = append(times, (<-fetched).Sub(start))
		}
		reportPercentiles(b, times)
	})
}

func reportPercentiles(b *testing.B, times []time.Duration) {
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(times[len(times)/2].Seconds()*1e3, "p50-ms")
	b.ReportMetric(times[len(times)*99/100].Seconds()*1e3, "p99-ms")
}

// BenchmarkHeldPolls holds 10,000 polls on one replica, watches the idle database
// for 15 seconds, then decides every flow through another replica.
func BenchmarkHeldPolls(b *testing.B) {
	const polls, idle = 10_000, 15 * time.Second
	eachDatabase(b, func(b *testing.B, db database) {
		for b.Loop() {
			holder := startReplica(b, db, "", serve(nil))
			holder.MaxWait = 10 * time.Minute
			ticket, secrets := Caveat(key, holder.Location).Ticket, make([]string, polls)
			var held sync.WaitGroup
			for i := range secrets {
				_, secret, err := holder.Store.Insert(b.Context(), &tp.StoreData{Ticket: ticket})
				NoError(b, err)
				secrets[i] = secret
				held.Go(func() {
					w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(b.Context(), "GET", "/"+secret, nil)
					r.Header.Set("Prefer", "wait=600")
					holder.HandlePollRequest(w, r)
					Equal(b, "status", w.Code, 200)
				})
			}
			time.Sleep(12 * time.Second) // PostgreSQL's statistics lag by up to ten
			before := db.operations()
			time.Sleep(idle)
			b.ReportMetric(float64(db.operations()-before)/idle.Seconds(), "idle-db-ops/s")
			b.ReportMetric(float64(db.listeners()), "listeners")

			decider := startReplica(b, db, "", serve(nil))
			for _, secret := range secrets {
				NoError(b, decider.DischargePoll(b.Context(), secret))
			}
			held.Wait()
		}
		b.ReportMetric(0, "ns/op")
	})
}

// BenchmarkFlows runs whole poll flows for 32 clients, over HTTP.
func BenchmarkFlows(b *testing.B) {
	eachDatabase(b, func(b *testing.B, db database) {
		decider := startReplica(b, db, "", serve(nil))
		holder := startReplica(b, db, "", serve(func(secret string) {
			go func() { Check(decider.DischargePoll(context.Background(), secret)) }()
		}))
		Eventually(b, "each replica listens", func() bool { return db.listeners() == 2 })
		client, token := tp.NewClient(FirstParty), Token(Caveat(key, holder.Location))
		work := make(chan struct{})
		var clients sync.WaitGroup
		for range 32 {
			clients.Go(func() {
				for range work {
					Must(client.FetchDischargeTokens(b.Context(), token))
				}
			})
		}
		start := time.Now()
		for b.Loop() {
			work <- struct{}{}
		}
		close(work)
		clients.Wait()
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(b.N)/time.Since(start).Seconds(), "flows/s")
	})
}
