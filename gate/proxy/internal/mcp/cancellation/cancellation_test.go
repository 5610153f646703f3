package cancellation_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/gate/proxy/internal/mcp/cancellation"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
)

var errDown = errors.New("the store is down")

// A faulty store can refuse reads, or all writes but deletions.
type faulty struct {
	kv.Store
	unreadable, full bool
}

func (s *faulty) Get(ctx context.Context, bucket, key string) ([]byte, error) {
	if s.unreadable {
		return nil, errDown
	}
	return s.Store.Get(ctx, bucket, key)
}

func (s *faulty) CompareAndSwap(ctx context.Context, bucket, key string, old, value []byte, expires time.Time) (bool, error) {
	if s.full && value != nil {
		return false, errDown
	}
	return s.Store.CompareAndSwap(ctx, bucket, key, old, value, expires)
}

func request(store kv.Store, id string, keys ...macaroon.EncryptionKey) *cancellation.Request {
	if keys == nil {
		keys = append(keys, Key)
	}
	return Must(cancellation.For(store, keys, id))
}

func begin(t *testing.T, r *cancellation.Request) *cancellation.Wait {
	w := r.Begin(t.Context())
	t.Cleanup(func() { _ = w.End() })
	return w
}

func TestCancelStopsEveryWaitWithTheIDAndNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := kv.NewMemory(0)
		var waits []*cancellation.Wait
		for range 250 {
			waits = append(waits, begin(t, request(store, "1")))
		}
		NoError(t, waits[0].End())
		other := begin(t, request(store, "2"))
		time.Sleep(50 * time.Second)
		NoError(t, waits[1].Check())

		NoError(t, request(store, "1").Cancel(t.Context()))
		time.Sleep(2 * time.Second)
		for _, w := range waits[1:] {
			ErrorIs(t, context.Cause(w.Context()), cancellation.ErrCancelled)
		}
		NoError(t, other.Check())
	})
}

func TestACancellationCanOvertakeItsRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := request(kv.NewMemory(0), "1")
		for range 2 { // the second outlasts the first
			NoError(t, r.Cancel(t.Context()))
			time.Sleep(4 * time.Second)
			ErrorIs(t, begin(t, r).Check(), cancellation.ErrCancelled)
		}
		time.Sleep(2 * time.Second)
		NoError(t, begin(t, r).Check()) // a new client may reuse the ID
	})
}

func TestReplicasAgreeWhileTheKeyChanges(t *testing.T) {
	before, during := []macaroon.EncryptionKey{Key}, []macaroon.EncryptionKey{macaroon.NewEncryptionKey(), Key}
	for _, keys := range [][2][]macaroon.EncryptionKey{{before, during}, {during, before}} {
		store := kv.NewMemory(0)
		w := begin(t, request(store, "1", keys[0]...))
		NoError(t, request(store, "1", keys[1]...).Cancel(t.Context()))
		ErrorIs(t, w.End(), cancellation.ErrCancelled)
	}
}

func TestAFailingStoreOnlyStopsRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &faulty{Store: kv.NewMemory(0)}
		cancelled, unchecked := begin(t, request(store, "1")), begin(t, request(store, "2"))

		store.full = true
		ErrorIs(t, begin(t, request(store, "3")).Check(), errDown)
		ErrorIs(t, request(store, "1").Cancel(t.Context()), errDown)
		ErrorIs(t, cancelled.Check(), cancellation.ErrCancelled)

		store.full, store.unreadable = false, true
		unmarked := begin(t, request(store, "4"))
		ErrorIs(t, unchecked.Check(), errDown)
		store.unreadable = false
		ErrorIs(t, unchecked.Check(), errDown)
		ErrorIs(t, unchecked.End(), errDown)
		ErrorIs(t, unmarked.Check(), errDown)
	})
}
