package inbox

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

const (
	// maxQueued bounds the items that wait to be saved, and likewise those that have failed.
	maxQueued   = 10_000
	saveTimeout = 10 * time.Second
	retryPause  = time.Second
)

// A queue holds the items that are not saved yet. One goroutine saves them, and runs only
// while there is work. So a slow kv.Store delays no request, and takes one connection at
// most from a pool that it shares with the flows.
type queue struct {
	mu           sync.Mutex
	fresh        []Item
	failed       []Item
	retrying     bool          // the item that is being saved has failed before
	retryAt      time.Time     // of the failed ones
	droppedUntil time.Time     // an item was dropped, and its review may be open until then
	idle         chan struct{} // closed when the goroutine ends; nil if none is running
}

// Save stores the item in the background. If that fails, it is kept for [Inbox.Retry].
func (in *Inbox) Save(it Item) {
	in.queue.mu.Lock()
	defer in.queue.mu.Unlock()
	in.queue.push(&in.queue.fresh, it)
	in.start()
}

// Retry tries again to save the items that failed, unless one failed a moment ago.
// There is no timer, so call it for each request.
func (in *Inbox) Retry() {
	in.queue.mu.Lock()
	defer in.queue.mu.Unlock()
	if in.queue.retryIsDue() {
		in.start()
	}
}

// Flush waits until every item has been saved, or until one has failed again.
func (in *Inbox) Flush(ctx context.Context) error {
	q := &in.queue
	q.mu.Lock()
	q.retryAt = time.Time{}
	in.start()
	idle := q.idle
	q.mu.Unlock()
	select {
	case <-idle:
	case <-ctx.Done():
		return fmt.Errorf("changes to the inbox may not have been saved: %w", ctx.Err())
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.failed) > 0 {
		return fmt.Errorf("changes to the inbox have not been saved (%d)", len(q.failed))
	}
	return nil
}

// start starts the goroutine, unless it is running. The caller holds the lock.
func (in *Inbox) start() {
	if in.queue.idle == nil {
		in.queue.idle = make(chan struct{})
		go in.work()
	}
}

func (in *Inbox) work() {
	for it, ok := in.queue.next(); ok; it, ok = in.queue.next() {
		ctx, cancel := context.WithTimeout(context.Background(), saveTimeout)
		err := in.save(ctx, it)
		cancel()
		if err == nil {
			continue
		}
		in.OnError(err)
		if !errors.Is(err, errUnreadable) { // a retry would not help
			in.queue.fail(it)
		}
	}
}

// next returns false if there is nothing to do, and then the goroutine must end.
func (q *queue) next() (it Item, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.retrying = false
	switch {
	case len(q.fresh) > 0:
		it, q.fresh = q.fresh[0], q.fresh[1:]
	case q.retryIsDue():
		it, q.failed, q.retrying = q.failed[0], q.failed[1:], true
	default:
		close(q.idle)
		q.idle, q.fresh = nil, nil
		return it, false
	}
	return it, true
}

func (q *queue) retryIsDue() bool { return len(q.failed) > 0 && !time.Now().Before(q.retryAt) }

func (q *queue) fail(it Item) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.push(&q.failed, it)
	q.retryAt = time.Now().Add(retryPause)
}

// push keeps one item of each review in the list, since every visit to its page queues one.
func (q *queue) push(list *[]Item, it Item) {
	for i := range *list {
		if queued := &(*list)[i]; queued.UserSecret == it.UserSecret {
			if it.supersedes(*queued) {
				*queued = it
			}
			return
		}
	}
	if len(*list) < maxQueued {
		*list = append(*list, it)
	} else if it.Note.Deadline.After(q.droppedUntil) {
		q.droppedUntil = it.Note.Deadline
	}
}

// unsaved returns an error if this replica knows of a change that the store lacks.
// Call it before reading the store, since a retry may succeed during the read.
func (q *queue) unsaved() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.failed) > 0 || q.retrying || time.Now().Before(q.droppedUntil) {
		return errors.New("changes to the inbox have not been saved")
	}
	return nil
}
