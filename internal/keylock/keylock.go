// Package keylock provides one lock for each key in use.
package keylock

import (
	"context"
	"sync"
)

// Locks is a set of locks. Its zero value is ready.
type Locks struct {
	mu   sync.Mutex
	held map[string]chan struct{} // each is closed on release
}

// Lock waits for the lock on key, or for ctx to end.
func (l *Locks) Lock(ctx context.Context, key string) (unlock func(), err error) {
	for {
		released, won := l.try(key)
		if won {
			return func() {
				l.mu.Lock()
				defer l.mu.Unlock()
				delete(l.held, key)
				close(released)
			}, nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (l *Locks) try(key string) (released chan struct{}, won bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if released, taken := l.held[key]; taken {
		return released, false
	}
	if l.held == nil {
		l.held = map[string]chan struct{}{}
	}
	l.held[key] = make(chan struct{})
	return l.held[key], true
}
