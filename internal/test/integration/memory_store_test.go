package integration_test

import (
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var decided = &tp.StoreData{Ticket: []byte("t"), ResponseStatus: 200}

func insert(t *testing.T, store tp.Store) (pollSecret string) {
	t.Helper()
	_, pollSecret, err := store.Insert(t.Context(), &tp.StoreData{Ticket: []byte("t")})
	NoError(t, err)
	return pollSecret
}

func expectFull(t *testing.T, store tp.Store) {
	t.Helper()
	_, _, err := store.Insert(t.Context(), decided)
	ErrorIs(t, err, tp.ErrStoreFull)
}

func isLive(t *testing.T, store tp.Store, pollSecret string) bool {
	_, err := store.GetByPollSecret(t.Context(), pollSecret)
	return err == nil
}

func TestFullMemoryStoreDropsNoLiveFlow(t *testing.T) {
	Bubble(t, func(t *testing.T, _ *Network) {
		store := Must(tp.NewMemoryStore(nil, 3))
		waiting, collected, uncollected := insert(t, store), insert(t, store), insert(t, store)
		NoError(t, store.UpdateByPollSecret(t.Context(), collected, decided))
		NoError(t, store.UpdateByPollSecret(t.Context(), uncollected, decided))
		expectFull(t, store)

		_, _, err := store.Collect(t.Context(), collected, "k")
		NoError(t, err)
		insert(t, store)
		expectFull(t, store)
		Equal(t, "live flows kept", isLive(t, store, waiting) && isLive(t, store, uncollected), true)

		time.Sleep(15*time.Minute - time.Nanosecond)
		expectFull(t, store)
		time.Sleep(time.Nanosecond)
		Equal(t, "live after 15 minutes", isLive(t, store, waiting), false)
		newest := insert(t, store)
		Equal(t, "Len", store.Cache.Len(), 1)
		store.Cache.Purge()
		Equal(t, "live after Purge", isLive(t, store, newest), false)
	})
}

func TestLateDecisionHidesNoExpiredFlow(t *testing.T) {
	Bubble(t, func(t *testing.T, _ *Network) {
		store := Must(tp.NewMemoryStore(nil, 2))
		store.Lifetime = 5 * time.Minute
		late := insert(t, store)
		insert(t, store)
		time.Sleep(5*time.Minute - time.Second)
		NoError(t, store.UpdateByPollSecret(t.Context(), late, decided))

		time.Sleep(59 * time.Second)
		insert(t, store)
		Equal(t, "live within its minute", isLive(t, store, late), true)
		time.Sleep(time.Second)
		insert(t, store)
		expectFull(t, store)
	})
}

func TestMemoryStoreNeedsRoom(t *testing.T) {
	_, err := tp.NewMemoryStore(nil, 0)
	ErrorHas(t, err, "size 0")
}

func TestProlongedFlowHidesNoExpiredOne(t *testing.T) {
	Bubble(t, func(t *testing.T, _ *Network) {
		store := Must(tp.NewMemoryStore(nil, 3))
		for _, lifetime := range []time.Duration{math.MaxInt64, 0, time.Minute} {
			_, user, _ := Insert(t, store)
			NoError(t, store.SwapByUserSecret(t.Context(), user, nil, &tp.StoreData{}, lifetime))
			time.Sleep(time.Second)
		}
		for _, step := range []struct {
			wait time.Duration
			room int
		}{{0, 0}, {time.Minute, 1}, {14 * time.Minute, 1}, {24 * time.Hour, 2}} {
			time.Sleep(step.wait)
			for range step.room {
				insert(t, store)
			}
			expectFull(t, store)
		}
	})
}

func TestNoOtherSecretOpensAFlow(t *testing.T) {
	store := Must(tp.NewMemoryStore(nil, 1))
	id, _, _ := Insert(t, store)
	for i := range 500_000 { // enough to meet any two bytes of its hash
		if _, err := store.GetByUserSecret(t.Context(), id+"-"+strconv.Itoa(i)); err == nil {
			t.Fatal("guess", i, "opened it")
		}
	}
}
