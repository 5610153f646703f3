package guard

import (
	"container/list"
	"hash/maphash"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/superfly/macaroon/bundle"
)

const (
	maxCacheBytes = 32 << 20
	maxEntryBytes = 2 << 20
	entryOverhead = 768 // the cache's own memory for an entry, and a header's
)

// headerCache serves the whole process, so that its bound holds however many routes
// and first parties there are.
var headerCache = newCache()

func newCache() *cache { return &cache{seed: maphash.MakeSeed()} }

// A key is all that an entry depends on, and so all that must be the same for it
// to serve again.
type key struct {
	location string
	withIDs  bool

	// Whose yeses the entry has; zero for one that has none. Most verifiers are
	// functions, which Go does not compare. Values are equal only if they hold the
	// very same one, and holding it keeps its address from being used again.
	firstPartyID *bundle.Verifier
	verifier     reflect.Value

	text string
}

func (g *Guard) key(text string) key {
	k := key{location: g.Location, withIDs: g.Revocations != nil, text: text}
	if g.CacheFor > 0 {
		k.firstPartyID, k.verifier = g.FirstPartyID, reflect.ValueOf(g.Verifier)
	}
	return k
}

// An entry is a parsed header, with what the Verifier said of it. It has no
// verdict, and never changes once it is in the cache.
type entry struct {
	key
	*header
	hash          uint64
	created       time.Time       // before anything in it was decoded or verified
	verifications []*verification // by the place of their permissions, if there are any

	// cacheable means that other requests may see it, so its macaroons must not be handed out.
	cacheable bool
}

// A cache is read with no lock, so that requests do not wait for each other. When
// it is full, it drops the oldest entry that has not been used since its last turn.
type cache struct {
	seed  maphash.Seed
	slots sync.Map // an entry's hash to its *slot

	mu    sync.Mutex
	queue list.List // of *slot
	bytes atomic.Int64

	granted [1 << 14]atomic.Uint64 // hashes of recent keys; a mistake here costs only time
}

type slot struct {
	*entry
	bytes   int
	element *list.Element
	used    atomic.Bool
}

// find returns the key's entry from the cache, or else a new one.
func (c *cache) find(k key, cacheFor time.Duration) (e *entry, fromCache bool) {
	hash := maphash.String(c.seed, k.text) + 3*maphash.String(c.seed, k.location) + maphash.Comparable(c.seed, k.firstPartyID)
	if found, ok := c.slots.Load(hash); ok {
		if s := found.(*slot); s.key == k && (cacheFor <= 0 || time.Since(s.created) < cacheFor) {
			if !s.used.Load() { // a write would slow every other core that reads it
				s.used.Store(true)
			}
			return s.entry, true
		}
	}
	e = &entry{key: k, hash: hash, created: time.Now()}
	e.header = parse(k.text, k.location, k.withIDs)
	// Headers that come only once should cost no copying, and push out no others.
	grantedBefore := c.recentGrant(hash).Load() == hash
	switch {
	case e.footprint > maxEntryBytes:
	case cacheFor > 0:
		e.cacheable = grantedBefore || c.bytes.Load() < maxCacheBytes-2*maxEntryBytes
	default: // with no yes to keep, the cache only saves parsing
		e.cacheable = grantedBefore && e.builtinOnly
	}
	return e, false
}

func (c *cache) recentGrant(hash uint64) *atomic.Uint64 {
	return &c.granted[hash%uint64(len(c.granted))]
}

// add keeps an entry, in place of any other with its hash.
func (c *cache) add(e entry, verifications []*verification) {
	e.verifications = verifications
	s := &slot{entry: &e, bytes: e.footprint}
	for _, v := range e.verifications {
		if v != nil {
			s.bytes += v.footprint
		}
	}
	if s.bytes > 2*maxEntryBytes {
		return
	}
	e.text = strings.Clone(e.text) // it may be part of a server's buffer

	c.mu.Lock()
	defer c.mu.Unlock()
	c.bytes.Add(int64(s.bytes))
	if old, replaced := c.slots.Swap(e.hash, s); replaced {
		c.release(old.(*slot))
	}
	for c.bytes.Load() > maxCacheBytes {
		if oldest := c.queue.Front().Value.(*slot); oldest.used.Swap(false) {
			c.queue.MoveToBack(oldest.element)
		} else {
			c.slots.Delete(oldest.hash)
			c.release(oldest)
		}
	}
	s.element = c.queue.PushBack(s) // only now, or it would be the one to go when all others are in use
}

func (c *cache) release(s *slot) {
	c.queue.Remove(s.element)
	c.bytes.Add(-int64(s.bytes))
}
