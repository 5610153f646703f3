package webhook

import (
	"math"
	"slices"
	"time"

	"github.com/macfly-go/tp/approval"
)

const maxQueued = 1000

// A notice is the latest unsent change of one request.
type notice struct {
	request approval.Request
	urgent  bool         // it is a first notice, or has replaced one and still needs an answer
	saved   *savedNotice // nil if it is only in memory
	result  chan error   // if not nil, gets the result of the first try that was not a 429

	failures int
	retryAt  time.Time
}

func (n *notice) report(err error) {
	select {
	case n.result <- err:
	default:
	}
}

func isFirst(r approval.Request) bool { return progress(r) == 0 }

// progress orders the changes of one request, which may reach Notify in any order.
func progress(r approval.Request) int {
	if r.State != approval.Waiting {
		return math.MaxInt
	}
	return len(r.ApprovedBy)
}

// A queue holds at most one notice for each request, in the order of their turns.
type queue []*notice

// add puts n last, or in place of older news of its request. If that overfills the queue,
// it removes and returns a notice of the requester who has the most.
func (q *queue) add(n *notice) (dropped *notice) {
	if i := slices.IndexFunc(*q, func(old *notice) bool { return old.request.ID == n.request.ID }); i >= 0 {
		if old := (*q)[i]; progress(n.request) > progress(old.request) {
			n.urgent = old.urgent && n.request.State == approval.Waiting
			n.result, n.retryAt = old.result, old.retryAt
			(*q)[i] = n
		}
		return nil
	}
	if *q = append(*q, n); len(*q) <= maxQueued {
		return nil
	}
	counts, most := map[string]int{}, 0
	for _, n := range *q {
		counts[n.request.Requester]++
		most = max(most, counts[n.request.Requester])
	}
	for _, n := range *q { // their newest, but news before a first notice
		if counts[n.request.Requester] == most && (dropped == nil || dropped.urgent || !n.urgent) {
			dropped = n
		}
	}
	q.remove(dropped)
	return dropped
}

// next returns the first urgent notice that is due, or else the first that is due.
// If none is due, it returns the one that will be soonest.
func (q queue) next(now time.Time) (next *notice) {
	for _, n := range q {
		if n.urgent && !n.retryAt.After(now) {
			return n
		}
		if next == nil || next.retryAt.After(now) && n.retryAt.Before(next.retryAt) {
			next = n
		}
	}
	return next
}

// endTurn moves a requester's notices behind everybody else's.
func (q *queue) endTurn(requester string) {
	var others, theirs queue
	for _, n := range *q {
		if n.request.Requester == requester {
			theirs = append(theirs, n)
		} else {
			others = append(others, n)
		}
	}
	*q = append(others, theirs...)
}

// remove does nothing if later news has replaced n.
func (q *queue) remove(n *notice) {
	*q = slices.DeleteFunc(*q, func(other *notice) bool { return other == n })
}
