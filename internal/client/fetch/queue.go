package fetch

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/macfly-go/tp/internal/client/exchange"
)

// An init request that takes longer than this to fail counts as a slow failure.
const quickFailure = time.Second

// A queue orders one third party's tickets, so that a person signs in there only once.
// The first ticket goes alone. If it starts a flow, the others follow one by one, and
// can use the cookie that the flow sets. Otherwise they all go at once.
type queue struct {
	mu       *sync.Mutex // shared by a Fetcher's queues
	turns    []*Turn     // only the first is ready
	oneByOne bool        // a ticket has started a flow
}

// A Turn is one ticket's place in a queue. Its owner must call Leave.
type Turn struct {
	// StillWanted, if set, is checked after waiting behind another ticket's flow.
	StillWanted func() bool

	queue      *queue
	ready      chan struct{}       // closed when the wait is over
	postponed  bool                // the wait ended, but the ticket must not start yet
	promptSlot *semaphore.Weighted // set while this ticket's page is the one being shown
}

// thirdPartyKey is equal for two locations that have the same init URL.
func thirdPartyKey(location string) string { return strings.TrimRight(location, "/") }

// Enqueue adds a ticket to the end of its third party's queue.
func (f *Fetcher) Enqueue(location string) *Turn {
	if !f.useQueues {
		return Unqueued()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	key := thirdPartyKey(location)
	if q := f.queues[key]; q == nil || len(q.turns) == 0 {
		f.queues[key] = &queue{mu: &f.mu}
	}
	return f.queues[key].add()
}

// Unqueued returns a turn that waits for no other ticket.
func Unqueued() *Turn { return (&queue{mu: new(sync.Mutex)}).add() }

func (q *queue) add() *Turn {
	t := &Turn{queue: q, ready: make(chan struct{})}
	if q.turns = append(q.turns, t); len(q.turns) == 1 {
		close(t.ready)
	}
	return t
}

func (t *Turn) wait(ctx context.Context) error {
	select {
	case <-t.ready:
		t.queue.mu.Lock()
		afterFlow := t.queue.oneByOne
		t.queue.mu.Unlock()
		if ctx.Err() == nil && afterFlow && t.StillWanted != nil && !t.StillWanted() {
			return ErrPromptSkipped
		}
	case <-ctx.Done():
	}
	return ctx.Err()
}

// start makes the init request of a ticket whose turn has come, and tells the queue how it
// went. After a quick failure we still do not know whether a flow is needed, so the next
// ticket goes alone too. After a slow one the rest go at once, or the delays would add up.
func (f *Fetcher) start(ctx context.Context, x *exchange.Exchange, turn *Turn) error {
	if err := f.inits.Acquire(ctx, 1); err != nil {
		return err
	}
	defer f.inits.Release(1)
	began := time.Now()
	err := f.Redact(x, f.Begin(ctx, x, f.FinishInits))
	if x.StartedFlow {
		turn.setOneByOne()
	} else if x.Done() || time.Since(began) > quickFailure {
		turn.releaseRest(false)
	}
	return err
}

func (t *Turn) setOneByOne() {
	t.queue.mu.Lock()
	defer t.queue.mu.Unlock()
	t.queue.oneByOne = true
}

// releaseRest ends the wait of all the tickets behind t. They are either postponed, or
// go at once. They do not go at once in a queue that has had a flow.
func (t *Turn) releaseRest(postpone bool) {
	q := t.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.turns) > 0 && (postpone || !q.oneByOne) {
		for _, other := range q.turns[1:] {
			other.postponed = postpone
			close(other.ready)
		}
		q.turns = nil
	}
}

// Leave lets the next ticket start, and the next page be shown.
func (t *Turn) Leave() {
	if t.promptSlot != nil {
		t.promptSlot.Release(1)
		t.promptSlot = nil
	}
	q := t.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if i := slices.Index(q.turns, t); i >= 0 {
		if q.turns = slices.Delete(q.turns, i, i+1); i == 0 && len(q.turns) > 0 {
			close(q.turns[0].ready)
		}
	}
}
