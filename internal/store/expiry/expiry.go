// Package expiry keeps things in the order in which they expire.
package expiry

import (
	"container/heap"
	"time"
)

// An Entry is in one Queue at most.
type Entry struct {
	ID    string
	at    time.Duration
	index int
}

// At returns when the entry expires, as the time since a start that the caller chose.
func (e *Entry) At() time.Duration { return e.at }

// A Queue is ready as its zero value, and is not safe for concurrent use.
type Queue struct{ entries entries }

// Set adds an entry, or moves one that is in the queue.
func (q *Queue) Set(e *Entry, at time.Duration) {
	q.Remove(e)
	e.at = at
	heap.Push(&q.entries, e)
}

// Remove takes an entry out, if it is in the queue.
func (q *Queue) Remove(e *Entry) {
	if e.index < len(q.entries) && q.entries[e.index] == e {
		heap.Remove(&q.entries, e.index)
	}
}

// PopBy takes out the entry that expires first, unless that is after limit.
func (q *Queue) PopBy(limit time.Duration) (id string, ok bool) {
	if len(q.entries) == 0 || q.entries[0].at > limit {
		return "", false
	}
	return heap.Pop(&q.entries).(*Entry).ID, true
}

type entries []*Entry

func (h entries) Len() int           { return len(h) }
func (h entries) Less(i, j int) bool { return h[i].at < h[j].at }

func (h entries) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *entries) Push(e any) {
	e.(*Entry).index = len(*h)
	*h = append(*h, e.(*Entry))
}

func (h *entries) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return e
}

// SinceEpoch places a time on a queue whose entries expire by the wall clock.
func SinceEpoch(t time.Time) time.Duration { return t.Sub(time.Unix(0, 0)) }
