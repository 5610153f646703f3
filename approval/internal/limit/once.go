package limit

import (
	"crypto/sha256"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// resultLifetime is beyond all of a client's repeats of one request.
const resultLifetime = 10 * time.Minute

// Once does a thing once for each key, while that key is recent. It is ready as its
// zero value, and safe for concurrent use.
type Once[T any] struct {
	mu      sync.Mutex
	entries *simplelru.LRU[[sha256.Size]byte, *entry[T]]
}

type entry[T any] struct {
	lock   chan struct{} // a lock
	result *T
	done   time.Time
}

// Do returns the result that the key has, after waiting for any call that is making one.
// If there is none, it calls do and returns nil. A nil key, or a nil result, is not kept.
func (o *Once[T]) Do(key []byte, do func() *T) (earlier *T) {
	if key == nil {
		do()
		return nil
	}
	t := o.entryFor(sha256.Sum256(key))
	t.lock <- struct{}{}
	defer func() { <-t.lock }()
	if t.result != nil && time.Since(t.done) < resultLifetime {
		return t.result
	}
	t.result, t.done = do(), time.Now()
	return nil
}

func (o *Once[T]) entryFor(sum [sha256.Size]byte) *entry[T] {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.entries == nil {
		o.entries, _ = simplelru.NewLRU[[sha256.Size]byte, *entry[T]](maxKeys, nil) // fails only for a size below 1
	}
	t, ok := o.entries.Get(sum)
	if !ok {
		t = &entry[T]{lock: make(chan struct{}, 1)}
		o.entries.Add(sum, t)
	}
	return t
}
