package limit

import (
	"crypto/sha256"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// repeatTime is beyond all of a client's repeats of one request.
const repeatTime = 10 * time.Minute

// Once does a thing once for each key, while that key is recent. It is ready as its
// zero value, and safe for concurrent use.
type Once[T any] struct {
	mu    sync.Mutex
	turns *simplelru.LRU[[sha256.Size]byte, *turn[T]]
}

type turn[T any] struct {
	taken  chan struct{} // a lock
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
	t := o.turnOf(sha256.Sum256(key))
	t.taken <- struct{}{}
	defer func() { <-t.taken }()
	if t.result != nil && time.Since(t.done) < repeatTime {
		return t.result
	}
	t.result, t.done = do(), time.Now()
	return nil
}

func (o *Once[T]) turnOf(sum [sha256.Size]byte) *turn[T] {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.turns == nil {
		o.turns, _ = simplelru.NewLRU[[sha256.Size]byte, *turn[T]](maxKeys, nil) // fails only for a size below 1
	}
	t, ok := o.turns.Get(sum)
	if !ok {
		t = &turn[T]{taken: make(chan struct{}, 1)}
		o.turns.Add(sum, t)
	}
	return t
}
