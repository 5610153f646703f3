package wake

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// IdleTimeout is how long a Source lets its connection be silent before it
	// pings, and then how long it waits for the answer.
	IdleTimeout = 10 * time.Second

	rereadInterval = time.Second
	rereadTimeout  = 5 * time.Second

	minReconnectPause = 50 * time.Millisecond
	maxReconnectPause = 2 * time.Second
)

// A Source is a database in which other replicas change flows.
type Source struct {
	// Listen subscribes on one connection, calls subscribed, and then calls
	// changed with flows' ids until the connection fails or ctx ends. It
	// returns why it stopped.
	Listen func(ctx context.Context, subscribed func(), changed func(id string)) error

	// Pending returns those of the flows that are live and undecided.
	Pending func(ctx context.Context, ids []string) ([]string, error)

	// Batch is the most ids to give Pending at once.
	Batch int

	// Failed is given the errors of Listen and Pending, until Follow's context ends.
	Failed func(error)
}

// Follow passes a source's changes on to the hub's watchers until ctx ends.
//
// Notifications can be lost, so it also re-reads the watched flows. While it is subscribed,
// it re-reads one batch each second, however many polls wait. Otherwise it re-reads them
// all each second, and once more when it has subscribed again.
func (h *Hub) Follow(ctx context.Context, source Source) {
	f := &follower{Source: source, hub: h, reconnected: make(chan struct{}, 1)}
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { f.listen(ctx) })

	ticks := time.Tick(rereadInterval)
	var ids, queue []string
	for {
		select {
		case <-ctx.Done():
			return
		case <-f.reconnected:
			ids = h.keys()
		case <-ticks:
			if !f.subscribed.Load() {
				ids = h.keys()
				break
			}
			if len(queue) == 0 {
				queue = h.keys()
			}
			ids, queue = h.nextWatched(queue, source.Batch)
		}
		for batch := range slices.Chunk(ids, source.Batch) {
			if err := f.reread(ctx, batch); err != nil {
				f.report(ctx, "re-reading the flows of held polls", err)
				break
			}
		}
	}
}

type follower struct {
	Source
	hub         *Hub
	subscribed  atomic.Bool
	reconnected chan struct{}
}

func (f *follower) listen(ctx context.Context) {
	for pause := minReconnectPause; ctx.Err() == nil; pause = min(2*pause, maxReconnectPause) {
		err := f.Listen(ctx, func() {
			pause = minReconnectPause
			f.subscribed.Store(true)
			Hint(f.reconnected)
		}, f.hub.Notify)
		f.subscribed.Store(false)
		f.report(ctx, "listening for changes", err)
		select {
		case <-time.After(pause/2 + rand.N(pause/2)):
		case <-ctx.Done():
		}
	}
}

// reread wakes the watchers of the flows that are no longer pending. In an
// outage it wakes nobody.
func (f *follower) reread(ctx context.Context, ids []string) error {
	ctx, cancel := context.WithTimeout(ctx, rereadTimeout)
	defer cancel()
	pending, err := f.Pending(ctx, ids)
	if err != nil {
		return err
	}
	slices.Sort(pending)
	for _, id := range ids {
		if _, found := slices.BinarySearch(pending, id); !found {
			f.hub.Notify(id)
		}
	}
	return nil
}

func (f *follower) report(ctx context.Context, work string, err error) {
	if err != nil && ctx.Err() == nil {
		f.Failed(fmt.Errorf("%s: %w", work, err))
	}
}

// nextWatched takes from queue up to n keys that are still being watched.
func (h *Hub) nextWatched(queue []string, n int) (keys, rest []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for i, key := range queue {
		if len(keys) == n {
			return keys, queue[i:]
		}
		if h.watchers[key] != nil {
			keys = append(keys, key)
		}
	}
	return keys, nil
}
