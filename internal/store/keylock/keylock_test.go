package keylock_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp/internal/store/keylock"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A waiter asks its context for Done each time that it goes to sleep.
type countingContext struct {
	context.Context
	sleeps *atomic.Int32
}

func (c countingContext) Done() <-chan struct{} {
	c.sleeps.Add(1)
	return c.Context.Done()
}

func TestEachWaiterIsWokenOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const waiters = 100
		var locks keylock.Locks
		var sleeps atomic.Int32
		var wg sync.WaitGroup
		start := time.Now()
		for range waiters {
			wg.Go(func() {
				defer Must(locks.Lock(countingContext{t.Context(), &sleeps}, "a"))()
				time.Sleep(time.Second)
			})
		}
		synctest.Wait()
		Must(locks.Lock(t.Context(), "b"))()
		_, err := locks.Lock(Within(t, time.Second), "a")
		ErrorIs(t, err, context.DeadlineExceeded)
		wg.Wait()
		Equal(t, "time, one holder after another", time.Since(start), waiters*time.Second)
		Equal(t, "sleeps", sleeps.Load(), waiters)
	})
}
