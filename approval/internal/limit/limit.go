// Package limit bounds how often something happens for each of many keys. Its types are
// ready as zero values, and safe for concurrent use.
package limit

import (
	"crypto/sha256"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"
)

const (
	maxKeys        = 1 << 15          // about 8 MB
	resultLifetime = 10 * time.Minute // longer than a client keeps retrying one request
)

// A table has a value for each of the keys that were used most recently.
type table[V any] struct {
	mu     sync.Mutex
	values *simplelru.LRU[[sha256.Size]byte, V]
}

func (t *table[V]) getOrCreate(key []byte, create func() V) V {
	sum := sha256.Sum256(key)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.values == nil {
		t.values, _ = simplelru.NewLRU[[sha256.Size]byte, V](maxKeys, nil) // fails only for a size below 1
	}
	value, ok := t.values.Get(sum)
	if !ok {
		value = create()
		t.values.Add(sum, value)
	}
	return value
}

// PerKey is a rate limiter for each key.
type PerKey struct{ limiters table[*rate.Limiter] }

// Take counts one event and returns zero, or else returns how long until the key may have
// one. A minute's events may all come at once. If perMinute is not positive, there is no limit.
func (p *PerKey) Take(key []byte, perMinute int) (wait time.Duration) {
	if perMinute <= 0 {
		return 0
	}
	limiter := p.limiters.getOrCreate(key, func() *rate.Limiter { return rate.NewLimiter(rate.Limit(perMinute)/60, perMinute) })
	now := time.Now()
	if limiter.AllowN(now, 1) {
		return 0
	}
	seconds := (1 - limiter.TokensAt(now)) / float64(limiter.Limit())
	return max(time.Duration(seconds*float64(time.Second)), 1)
}

// Once keeps a result for each recent key, so that a retried request is not carried out again.
type Once[T any] struct{ entries table[*entry[T]] }

type entry[T any] struct {
	lock   chan struct{}
	result *T
	made   time.Time
}

// Do returns the key's earlier result, waiting for any call that is still making it. If there
// is none, it calls do, keeps a non-nil result, and returns nil. With a nil key it just calls do.
func (o *Once[T]) Do(key []byte, do func() *T) (earlier *T) {
	if key == nil {
		do()
		return nil
	}
	e := o.entries.getOrCreate(key, func() *entry[T] { return &entry[T]{lock: make(chan struct{}, 1)} })
	e.lock <- struct{}{}
	defer func() { <-e.lock }()
	if e.result != nil && time.Since(e.made) < resultLifetime {
		return e.result
	}
	e.result, e.made = do(), time.Now()
	return nil
}
