package wake

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	// IdleTimeout is how long a Source lets its connection be silent before it
	// pings, and then how long it waits for the answer.
	IdleTimeout = 10 * time.Second

	// Each interval re-reads one batch, so the load on an idle database does not
	// grow with the number of held polls.
	rereadInterval = time.Second
	rereadTimeout  = 5 * time.Second

	minReconnectPause = 50 * time.Millisecond
	maxReconnectPause = 2 * time.Second
)

// A Source is a database in which other replicas change flows.
type Source struct {
	// Listen subscribes on one connection, calls subscribed, and then calls
	// changed with flows' ids until the connection fails or ctx ends.
	Listen func(ctx context.Context, subscribed func(), changed func(id string))

	// Pending returns those of the flows that are live and undecided.
	Pending func(ctx context.Context, ids []string) ([]string, error)

	// Batch is the most ids to give Pending at once.
	Batch int
}

// Follow passes a source's changes on to the hub's watchers until ctx ends. It
// makes up for lost notifications by re-reading the watched flows: all of them
// after each reconnection, and in turn on a timer.
func (h *Hub) Follow(ctx context.Context, source Source) {
	reconnected := make(chan struct{}, 1)
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { h.listen(ctx, source, reconnected) })

	ticker := time.NewTicker(rereadInterval)
	defer ticker.Stop()
	var queue []string
	for {
		select {
		case <-ctx.Done():
			return
		case <-reconnected:
			for ids := range slices.Chunk(h.keys(), source.Batch) {
				if !h.reread(ctx, source, ids) {
					break
				}
			}
		case <-ticker.C:
			if len(queue) == 0 {
				queue = h.keys()
			}
			var ids []string
			if ids, queue = h.nextWatched(queue, source.Batch); len(ids) > 0 {
				h.reread(ctx, source, ids)
			}
		}
	}
}

func (h *Hub) listen(ctx context.Context, source Source, reconnected chan<- struct{}) {
	for pause := minReconnectPause; ctx.Err() == nil; pause = min(2*pause, maxReconnectPause) {
		source.Listen(ctx, func() {
			pause = minReconnectPause
			Hint(reconnected)
		}, h.Notify)
		select {
		case <-time.After(pause/2 + rand.N(pause/2)):
		case <-ctx.Done():
		}
	}
}

// reread wakes the watchers of the flows that are no longer pending. In an
// outage it wakes nobody and returns false.
func (h *Hub) reread(ctx context.Context, source Source, ids []string) bool {
	ctx, cancel := context.WithTimeout(ctx, rereadTimeout)
	defer cancel()
	pending, err := source.Pending(ctx, ids)
	if err != nil {
		return false
	}
	slices.Sort(pending)
	for _, id := range ids {
		if _, found := slices.BinarySearch(pending, id); !found {
			h.Notify(id)
		}
	}
	return true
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
