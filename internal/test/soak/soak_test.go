// Package soak_test has a process to itself, as it counts goroutines and heap.
package soak_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const (
	workers  = 16
	lifetime = 5 * time.Second
)

type soak struct {
	server    *tp.TP
	store     *tp.MemoryStore
	transport *http.Transport
	caveat    *macaroon.Caveat3P
	token     string
	open      atomic.Int64 // connections
	polled    sync.Map     // by credential: what to do when that client polls
}

func TestSoak(t *testing.T) {
	Long(t)
	flows := 100_000
	if testing.Short() {
		flows = 5_000
	}
	room := flows / 12 // for every flow that is left undecided, however fast the machine
	s := &soak{store: Must(tp.NewMemoryStore(tp.PrefixMunger("/user/"), room)), transport: &http.Transport{MaxIdleConnsPerHost: workers}}
	s.store.Lifetime = lifetime
	s.server = &tp.TP{Key: macaroon.NewEncryptionKey(), Store: s.store}
	h := httptest.NewUnstartedServer(s.handler())
	h.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		s.open.Add(map[http.ConnState]int64{http.StateNew: 1, http.StateClosed: -1}[state])
	}
	s.server.Location = "http://" + h.Listener.Addr().String()
	s.caveat = Caveat(s.server.Key, s.server.Location)
	s.token = Token(s.caveat)
	h.Start()
	defer h.Close()

	// The warm-up fills the store with collected flows, which it keeps for a minute.
	goroutines := runtime.NumGoroutine()
	s.run(t, 2*room)
	before := s.settle(t, goroutines)
	s.run(t, flows)
	after := s.settle(t, goroutines)

	t.Logf("heap: %d KiB before and %d KiB after %d flows; goroutines: %d", before>>10, after>>10, flows, goroutines)
	if after-before > 512<<10 {
		t.Errorf("the heap grew by %d KiB", (after-before)>>10)
	}
}

// settle waits for connections and goroutines to end, and returns the heap's size.
func (s *soak) settle(t *testing.T, goroutines int) int64 {
	Eventually(t, "connections and goroutines are back where they began", func() bool {
		s.transport.CloseIdleConnections()
		return s.open.Load() == 0 && runtime.NumGoroutine() <= goroutines
	})
	heap, _ := LiveMemory()
	return heap
}

func (s *soak) handler() http.Handler {
	routes := s.server.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, who := context.Background(), r.Header.Get("Authorization")
		switch kind := who[:len(who)-3]; kind {
		case "immediate":
			s.server.RespondDischarge(w, r)
		case "visit":
			s.server.RespondUserInteractive(w, r)
		case "approved", "refused", "source":
			secret := s.server.RespondPoll(w, r)
			s.polled.Store(who, func() {
				if kind == "refused" {
					Check(s.server.AbortPoll(ctx, secret, "no"))
				} else {
					Check(s.server.DischargePoll(ctx, secret))
				}
			})
		default:
			s.server.RespondPoll(w, r)
		}
	}), nil)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			if act, ok := s.polled.LoadAndDelete(r.Header.Get("Authorization")); ok {
				go act.(func())()
			}
		}
		routes.ServeHTTP(w, r)
	})
}

func (s *soak) run(t *testing.T, flows int) {
	kinds := []string{"cancelled", "abandoned"}
	for range 4 {
		kinds = append(kinds, "immediate", "approved", "refused", "visit", "source", "approved", "immediate")
	}
	var wg sync.WaitGroup
	for worker := range workers {
		wg.Go(func() {
			for i := worker; i < flows && !t.Failed(); i += workers {
				kind := kinds[i/workers%len(kinds)]
				if err := s.flow(t.Context(), kind, fmt.Sprintf("%s %02d", kind, worker)); err != nil {
					t.Errorf("%s flow: %v", kind, err)
				}
			}
		})
	}
	wg.Wait()
}

func (s *soak) flow(ctx context.Context, kind, who string) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	c := tp.NewClient(FirstParty, tp.WithHTTP(&http.Client{Transport: s.transport}), tp.WithAuthentication(s.server.Location, who),
		tp.WithUserURLCallback(func(ctx context.Context, url string) error {
			return s.server.DischargeUserInteractive(ctx, url[len(s.server.Location+"/user/"):])
		}))
	fetch := c.FetchDischargeTokens
	switch kind {
	case "abandoned":
		_, err := c.Start(ctx, s.token)
		return err
	case "cancelled":
		s.polled.Store(who, func() { cancel() })
	case "source":
		fetch = func(ctx context.Context, header string) (string, error) {
			return Must(c.TokenSource(header)).Header(ctx)
		}
	}
	header, err := fetch(ctx, s.token)
	if kind == "cancelled" && errors.Is(err, context.Canceled) || kind == "refused" && errors.As(err, new(*tp.Error)) {
		return nil
	}
	if err == nil && (kind == "cancelled" || kind == "refused") {
		return errors.New("it got a discharge")
	}
	return errors.Join(err, Verify(header))
}
