// Package ledgertest is the suite that every ledger of a gate runs.
package ledgertest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/internal/test/testkit"
)

// NewID returns a random ID in the form of a UUID.
func NewID() string {
	return fmt.Sprintf("%08x-0000-5000-8000-%012x", rand.Uint32(), rand.Uint64()>>16)
}

// Spend spends an ID for an hour, and ends the test if that fails.
func Spend(t testing.TB, l gate.Ledger, id string) (first bool) {
	t.Helper()
	first, err := l.Spend(t.Context(), id, time.Now().Add(time.Hour))
	testkit.NoError(t, err)
	return first
}

// Run tests a ledger through two clients of it. It must sweep within seconds.
func Run(t *testing.T, a, b gate.Ledger) {
	t.Run("once", func(t *testing.T) {
		id := NewID()
		testkit.Equal(t, "the first use", Spend(t, a, id), true)
		testkit.Equal(t, "the second", Spend(t, a, id), false)
		testkit.Equal(t, "one by the other client", Spend(t, b, id), false)
		testkit.Equal(t, "another ID", Spend(t, b, NewID()), true)
	})
	t.Run("race", func(t *testing.T) { race(t, a, b) })
	t.Run("a refused call spends nothing", func(t *testing.T) {
		id := NewID()
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		first, err := a.Spend(ended, id, time.Now().Add(time.Hour))
		testkit.ErrorIs(t, err, context.Canceled)
		testkit.Equal(t, "cancelled", first, false)
		for _, until := range []time.Time{{}, time.Now()} {
			first, err = a.Spend(t.Context(), id, until)
			testkit.ErrorHas(t, err, "has passed")
			testkit.Equal(t, "late", first, false)
		}
		testkit.Equal(t, "afterwards", Spend(t, b, id), true)
	})
	t.Run("forgets when it may, and no sooner", func(t *testing.T) {
		brief, lasting, until := NewID(), NewID(), time.Now().Add(500*time.Millisecond)
		testkit.Equal(t, "the lasting one", testkit.Must(a.Spend(t.Context(), lasting, time.Unix(1<<40, 0))), true)
		testkit.Equal(t, "the brief one", testkit.Must(a.Spend(t.Context(), brief, until)), true)
		testkit.Eventually(t, "the brief one is forgotten", func() bool { return Spend(t, b, brief) })
		testkit.Equal(t, "its time had come", time.Now().Before(until), false)
		testkit.Equal(t, "the lasting one again", Spend(t, b, lasting), false)
	})
}

func race(t *testing.T, clients ...gate.Ledger) {
	for range 5 {
		var firsts atomic.Int32
		var racers sync.WaitGroup
		id, start := NewID(), make(chan struct{})
		for i := range 50 {
			racers.Go(func() {
				<-start
				if first, err := clients[i%len(clients)].Spend(t.Context(), id, time.Now().Add(time.Hour)); err != nil {
					t.Error(err)
				} else if first {
					firsts.Add(1)
				}
			})
		}
		close(start)
		racers.Wait()
		testkit.Equal(t, "first uses", firsts.Load(), 1)
	}
}

// RunWithFaults is [Run] for a ledger in the database at address, with what a
// network can do to it. If its client resends a command whose answer is lost,
// that call must still be the first; otherwise it must fail.
func RunWithFaults(t *testing.T, address string, resends bool, connect func(address string) gate.Ledger) {
	relay := NewRelay(t, address)
	relayed, direct := connect(relay.Addr), connect(address)
	Run(t, relayed, direct)

	t.Run("lost answer", func(t *testing.T) {
		id := NewID()
		Spend(t, relayed, NewID()) // so that the connection has nothing left to prepare
		relay.LoseAnswerTo(id)
		first, err := relayed.Spend(t.Context(), id, time.Now().Add(time.Hour))
		testkit.Equal(t, "answers lost", relay.Lost.Load(), 1)
		testkit.Equal(t, "the first use", first, resends)
		if resends {
			testkit.NoError(t, err)
		} else {
			testkit.ErrorIs(t, err, tp.ErrStoreUnavailable)
		}
		testkit.Equal(t, "the second", Spend(t, relayed, id), false)
		testkit.Equal(t, "one by the other client", Spend(t, direct, id), false)
	})
	t.Run("outage", func(t *testing.T) {
		before, during := NewID(), NewID()
		Spend(t, relayed, before)
		relay.Down.Store(true)
		for _, id := range []string{before, during} {
			first, err := relayed.Spend(t.Context(), id, time.Now().Add(time.Hour))
			testkit.ErrorIs(t, err, tp.ErrStoreUnavailable)
			testkit.Equal(t, "during it", first, false)
		}
		relay.Down.Store(false)
		testkit.Equal(t, "what was spent before", Spend(t, relayed, before), false)
		testkit.Equal(t, "what was refused", Spend(t, relayed, during), true)
	})
}
