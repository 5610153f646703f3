// Package ledger has a gate's ledger in memory, and the rule that all ledgers share.
package ledger

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/macfly-go/tp/internal/store/expiry"
)

var errExpired = errors.New("the time until which the approval would be remembered has passed")

// Remaining returns how long to remember an ID. A database is given this in place
// of a time, so its clock need not agree with the gate's. A time that has passed
// is an error, as an earlier use may have been forgotten.
func Remaining(until time.Time) (time.Duration, error) {
	if left := time.Until(until); left > 0 {
		return left, nil
	}
	return 0, errExpired
}

// A Memory is the ledger of one process. It is safe for concurrent use.
type Memory struct {
	limit int

	mu    sync.Mutex
	spent map[string]struct{}
	queue expiry.Queue
}

// NewMemory returns a ledger that holds up to limit IDs at a time.
func NewMemory(limit int) *Memory {
	return &Memory{limit: limit, spent: map[string]struct{}{}}
}

// Spend reports whether this is the first use of id, and remembers it until the
// given time. It forgets nothing sooner: when the ledger is full, a new ID is an error.
func (m *Memory) Spend(ctx context.Context, id string, until time.Time) (first bool, err error) {
	if err := ctx.Err(); err != nil {
		return false, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.removeExpired()
	if _, err := Remaining(until); err != nil { // checked second, so that an ID that was just removed is refused
		return false, err
	}
	if _, spent := m.spent[id]; spent {
		return false, nil
	}
	if len(m.spent) >= m.limit {
		return false, fmt.Errorf("the ledger in memory is full, with %d approvals that have yet to expire", len(m.spent))
	}
	m.spent[id] = struct{}{}
	m.queue.Set(&expiry.Entry{ID: id}, expiry.SinceEpoch(until))
	return true, nil
}

func (m *Memory) removeExpired() {
	for now := expiry.SinceEpoch(time.Now()); ; {
		id, ok := m.queue.PopBy(now)
		if !ok {
			return
		}
		delete(m.spent, id)
	}
}
