// Package limit bounds how often something happens for each of many keys.
package limit

import (
	"crypto/sha256"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"
)

// maxKeys take about 8 MB. Beyond them, the key that has been idle longest starts afresh.
const maxKeys = 1 << 15

// PerKey is ready as its zero value, and safe for concurrent use.
type PerKey struct {
	mu       sync.Mutex
	limiters *simplelru.LRU[[sha256.Size]byte, *rate.Limiter]
}

// Take spends one of the key's perMinute turns, which may all come at once. If
// none is left it spends nothing, and returns how long until there is one. Without a
// positive perMinute there is no limit.
func (p *PerKey) Take(key []byte, perMinute int) (wait time.Duration) {
	if perMinute <= 0 {
		return 0
	}
	sum, now := sha256.Sum256(key), time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.limiters == nil {
		p.limiters, _ = simplelru.NewLRU[[sha256.Size]byte, *rate.Limiter](maxKeys, nil) // fails only for a size below 1
	}
	limiter, ok := p.limiters.Get(sum)
	if !ok {
		limiter = rate.NewLimiter(rate.Limit(perMinute)/60, perMinute)
		p.limiters.Add(sum, limiter)
	}
	reservation := limiter.ReserveN(now, 1)
	if wait = reservation.DelayFrom(now); wait > 0 {
		reservation.CancelAt(now)
	}
	return wait
}
