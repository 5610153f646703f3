package core

import (
	"cmp"
	"net/http"
	"sync"
)

const (
	defaultMaxBody = 1 << 20

	// One caller's bodies may take callerBudget bytes, or MaxBody if that is more. All
	// bodies together may take callersInBudget times as much, which is 256 MiB by default.
	callerBudget    = 64 << 20
	callersInBudget = 4
)

// A budget counts the bytes of the bodies that a gate has in memory.
type budget struct {
	mu       sync.Mutex
	total    int64
	byCaller map[string]int64
}

// BodyLimit returns the most bytes that one body may have.
func (g *Gate) BodyLimit() int64 { return cmp.Or(g.MaxBody, defaultMaxBody) }

// Reserve takes memory for a caller's body from the gate's budget, or returns a 429.
func (g *Gate) Reserve(callerID string, bytes int64) (failure *Outcome) {
	if bytes == 0 {
		return nil
	}
	b, share := &g.bodies, max(callerBudget, g.BodyLimit())
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case bytes > share-b.byCaller[callerID]:
		return Failure(http.StatusTooManyRequests, "the gate has too many of this caller's request bodies in memory; try again when some of those requests have ended")
	case (b.total+bytes-1)/callersInBudget >= share:
		return Failure(http.StatusTooManyRequests, "the gate has too many request bodies in memory; try again shortly")
	}
	b.add(callerID, bytes)
	return nil
}

// Release gives back what Reserve took.
func (g *Gate) Release(callerID string, bytes int64) {
	if bytes == 0 {
		return
	}
	g.bodies.mu.Lock()
	defer g.bodies.mu.Unlock()
	g.bodies.add(callerID, -bytes)
}

func (b *budget) add(callerID string, bytes int64) {
	if b.byCaller == nil {
		b.byCaller = map[string]int64{}
	}
	b.total += bytes
	if b.byCaller[callerID] += bytes; b.byCaller[callerID] == 0 {
		delete(b.byCaller, callerID)
	}
}
