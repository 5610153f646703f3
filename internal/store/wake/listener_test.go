package wake_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp/internal/store/wake"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestFollow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var reads int
		var decided []string
		var outage, denied error
		failures := new(Failures)
		set := func(change func()) {
			mu.Lock()
			defer mu.Unlock()
			change()
		}
		notices, cut := make(chan string), make(chan struct{})
		var hub wake.Hub
		go hub.Follow(t.Context(), wake.Source{
			Batch:  100,
			Failed: failures.Add,
			Listen: func(ctx context.Context, subscribed func(), changed func(string)) (err error) {
				if set(func() { err = denied }); err != nil {
					return err
				}
				for subscribed(); ; {
					select {
					case id := <-notices:
						changed(id)
					case <-cut:
						return errors.New("cut")
					case <-ctx.Done():
						return ctx.Err()
					}
				}
			},
			Pending: func(_ context.Context, ids []string) (pending []string, err error) {
				set(func() {
					reads += len(ids)
					pending, err = slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return slices.Contains(decided, id) }), outage
				})
				return pending, err
			},
		})
		after := func(d time.Duration) { time.Sleep(d); synctest.Wait() }
		after(time.Minute)
		set(func() { Equal(t, "reads with no watcher", reads, 0) })

		hints := make([]chan struct{}, 1000)
		for i := range hints {
			hints[i], _ = hub.Watch(fmt.Sprint(i))
		}
		woken := func() (ids []int) {
			for i, c := range hints {
				if len(c) > 0 {
					<-c
					ids = append(ids, i)
				}
			}
			return ids
		}
		notices <- "1"
		after(0)
		Equal(t, "woken by a notice", woken(), []int{1})

		set(func() { decided = []string{"2"} })
		after(10 * time.Second)
		Equal(t, "woken by the timer", woken(), []int{2})
		set(func() { Equal(t, "reads in ten seconds", reads, 1000) })

		set(func() { decided = []string{"3", "4"} })
		cut <- struct{}{}
		after(500 * time.Millisecond)
		Equal(t, "woken by a reconnection", woken(), []int{3, 4})

		failures.Await(t, "listening", "cut")

		set(func() { decided, denied = nil, errors.New("denied") })
		cut <- struct{}{}
		after(time.Minute)
		set(func() { decided = []string{"5", "250", "500", "750", "999"} })
		after(time.Second)
		Equal(t, "woken within a second, with no subscription", woken(), []int{5, 250, 500, 750, 999})
		failures.Await(t, "listening", "denied")

		set(func() { outage = errors.New("down") })
		after(time.Minute)
		Equal(t, "woken in an outage", woken(), nil)
		failures.Await(t, "re-reading", "down")
	})
}
