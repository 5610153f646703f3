package fleet_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const flowCount = 1000

// A balancer sends each request to the next replica, dead or alive, and loses
// some results after a replica has written them.
type balancer struct {
	replicas []*replica
	turn     atomic.Int64

	mu      sync.Mutex
	results map[string][]string // every result written, by poll path
	lost    int
}

func (b *balancer) next() *replica { return b.replicas[int(b.turn.Add(1))%len(b.replicas)] }

func (b *balancer) handler(transport http.RoundTripper) http.Handler {
	errLose := errors.New("lose this response")
	return Buffered(&httputil.ReverseProxy{
		Transport: transport,
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", b.next().address },
		ModifyResponse: func(resp *http.Response) error {
			body, err := io.ReadAll(resp.Body)
			if resp.Body = io.NopCloser(bytes.NewReader(body)); err != nil || resp.StatusCode != http.StatusOK {
				return err
			}
			b.mu.Lock()
			defer b.mu.Unlock()
			poll := resp.Request.URL.Path
			if b.results[poll] = append(b.results[poll], string(body)); len(b.results)%4 == 0 && len(b.results[poll]) == 1 {
				b.lost++
				return errLose
			}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			if errors.Is(err, errLose) {
				panic(http.ErrAbortHandler)
			}
			w.WriteHeader(http.StatusBadGateway)
		},
	})
}

type flow struct {
	userSecret string
	header     string
	err        error
	// What an approval and a refusal, racing through different replicas, returned.
	approval, refusal error
}

// decide repeats a decision through an outage, as a person would.
func (b *balancer) decide(ctx context.Context, decision func(*replica) error) error {
	for {
		if err := decision(b.next()); !errors.Is(err, tp.ErrStoreUnavailable) || ctx.Err() != nil {
			return err
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func TestFaults(t *testing.T) {
	Long(t)
	for _, db := range databases {
		t.Run(db.name, func(t *testing.T) { testFaults(t, db.on(t, db.durable(t))) })
	}
}

func testFaults(t *testing.T, db database) {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	transport := &http.Transport{MaxIdleConnsPerHost: flowCount}
	defer transport.CloseIdleConnections()
	b := &balancer{results: map[string][]string{}}
	front := httptest.NewUnstartedServer(b.handler(transport))
	location := "http://" + front.Listener.Addr().String()
	for range 3 {
		b.replicas = append(b.replicas, startReplica(t, db, location, func(server *tp.TP) http.Handler {
			return server.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { server.RespondUserInteractive(w, r) }), nil)
		}))
	}
	front.Start()
	defer front.Close()
	defer cancel()

	flows := make([]flow, flowCount)
	var clients sync.WaitGroup
	for i := range flows {
		f, begun := &flows[i], make(chan struct{})
		begin := sync.OnceFunc(func() { close(begun) })
		clients.Go(func() {
			defer begin()
			f.header, f.err = tp.NewClient(FirstParty, tp.WithHTTP(&http.Client{Transport: transport}),
				tp.WithUserURLCallback(func(_ context.Context, url string) error {
					f.userSecret = path.Base(url)
					begin()
					return nil
				})).FetchDischargeTokens(ctx, Token(Caveat(key, location)))
		})
		<-begun
	}
	Eventually(t, "each replica listens", func() bool { return db.listeners() == 3 })

	// Each fault strikes while a fifth of the decisions are being made.
	faults := []func(){
		db.cutListeners,
		func() { _ = b.replicas[0].http.Close(); b.replicas[0].sever() },
		func() { db.Crash(); db.Start() },
		func() { NoError(t, b.replicas[1].http.Shutdown(ctx)) },
		db.cutListeners,
	}
	for round, fault := range faults {
		var deciders sync.WaitGroup
		share := flowCount / len(faults)
		for i := range share {
			f := &flows[round*share+i]
			racers := []func(){func() {
				f.approval = b.decide(ctx, func(r *replica) error { return r.DischargeUserInteractive(ctx, f.userSecret) })
			}, func() {
				f.refusal = b.decide(ctx, func(r *replica) error { return r.AbortUserInteractive(ctx, f.userSecret, "no") })
			}}
			deciders.Go(racers[i%2])
			deciders.Go(racers[1-i%2])
			if i == share/2 {
				fault()
			}
			if i%10 == 0 {
				time.Sleep(5 * time.Millisecond) // spreads the decisions around the fault
			}
		}
		deciders.Wait()
	}
	clients.Wait()

	outcomes := map[string]int{}
	for i, f := range flows {
		outcome, err := f.judge()
		if outcomes[outcome]++; err != nil {
			t.Errorf("flow %d: %v", i, err)
		}
	}
	for _, results := range b.results {
		Equal(t, "different results of one flow", len(slices.Compact(results)), 1)
	}
	t.Logf("outcomes: %v; results lost on the way and read again: %d", outcomes, b.lost)
	Equal(t, "flows with a result", len(b.results), flowCount)
	Equal(t, "both decisions and losses occurred", min(outcomes["approved"], outcomes["refused"], b.lost) > flowCount/20, true)
}

func (f flow) judge() (outcome string, err error) {
	refusal, refused := errors.AsType[*tp.Error](f.err)
	refused = refused && refusal.Msg == "no"
	approved := f.err == nil && Verify(f.header) == nil
	for _, err := range []error{f.approval, f.refusal} {
		if err != nil && !errors.Is(err, tp.ErrAlreadyDecided) {
			return "failed", err
		}
	}
	switch {
	case f.approval == nil && !approved, f.refusal == nil && !refused, !approved && !refused:
		return "wrong", fmt.Errorf("approval: %w; refusal: %w; the client got: %w", f.approval, f.refusal, f.err)
	case f.approval != nil && f.refusal != nil:
		return "decided by a call that the fault cut short", nil
	case approved:
		return "approved", nil
	default:
		return "refused", nil
	}
}
