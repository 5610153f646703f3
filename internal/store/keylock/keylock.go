// Package keylock provides one lock for each key in use.
package keylock

import (
	"context"
	"sync"
)

// Locks is a set of locks. Its zero value is ready.
type Locks struct {
	mu    sync.Mutex
	inUse map[string]*lock
}

type lock struct {
	held  chan struct{} // full while the lock is held; a channel, so that a wait can be cancelled
	users int           // how many hold the lock or wait for it
}

// Lock waits for the lock on key, or for ctx to end.
func (l *Locks) Lock(ctx context.Context, key string) (unlock func(), err error) {
	k := l.addUsers(key, 1)
	select {
	case k.held <- struct{}{}:
		return func() {
			<-k.held
			l.addUsers(key, -1)
		}, nil
	case <-ctx.Done():
		l.addUsers(key, -1)
		return nil, ctx.Err()
	}
}

// addUsers changes the count of a lock's users. The lock exists while it has any.
func (l *Locks) addUsers(key string, change int) *lock {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.inUse == nil {
		l.inUse = map[string]*lock{}
	}
	k := l.inUse[key]
	if k == nil {
		k = &lock{held: make(chan struct{}, 1)}
		l.inUse[key] = k
	}
	if k.users += change; k.users == 0 {
		delete(l.inUse, key)
	}
	return k
}
