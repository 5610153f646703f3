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

// headerCache is shared by the whole process, so that its size limit holds for any number of routes and
// first parties.
var headerCache = newCache()

func newCache() *cache { return &cache{seed: maphash.MakeSeed()} }

// A key holds everything that a cache entry depends on.
type key struct {
	location string
	withIDs  bool

	// With CacheFor, an entry also depends on which FirstParty and Verifier verified it. Most Verifiers
	// are functions, which == cannot compare. Their reflect.Values can be compared, and holding one also
	// keeps its address from being reused.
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

// An entry is a parsed header and its successful verifications. It never changes once cached.
type entry struct {
	key
	*header
	hash          uint64
	created       time.Time       // CacheFor counts from here
	verifications []*verification // by permission.index; nil if there are none

	// cacheable means that other requests may use this entry, so the Verifier gets copies of its
	// macaroons.
	cacheable bool
}

// A cache is read without a lock. When it is full, it evicts by the second-chance algorithm: the oldest
// entry goes, unless it was used since it was last considered.
type cache struct {
	seed  maphash.Seed
	slots sync.Map // an entry's hash to its *slot

	mu    sync.Mutex
	queue list.List // of *slot
	bytes atomic.Int64

	granted [1 << 14]atomic.Uint64 // hashes of recently granted keys; see recentGrant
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
	// A header that is seen only once should not be copied, or evict others. So it is cached only if it
	// was granted before, or if CacheFor is set and there is room.
	grantedBefore := c.recentGrant(hash).Load() == hash
	switch {
	case e.memoryBytes > maxEntryBytes:
	case cacheFor > 0:
		e.cacheable = grantedBefore || c.bytes.Load() < maxCacheBytes-2*maxEntryBytes
	default: // without CacheFor, the cache only saves parsing
		e.cacheable = grantedBefore && e.builtinOnly
	}
	return e, false
}

// recentGrant returns where a granted key's hash is remembered. A collision only costs time.
func (c *cache) recentGrant(hash uint64) *atomic.Uint64 {
	return &c.granted[hash%uint64(len(c.granted))]
}

// add caches a copy of the entry with the given verifications, replacing any with its hash.
func (c *cache) add(e entry, verifications []*verification) {
	e.verifications = verifications
	s := &slot{entry: &e, bytes: e.memoryBytes}
	for _, v := range e.verifications {
		if v != nil {
			s.bytes += v.memoryBytes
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
	s.element = c.queue.PushBack(s) // added last, so that the loop cannot evict it
}

func (c *cache) release(s *slot) {
	c.queue.Remove(s.element)
	c.bytes.Add(-int64(s.bytes))
}
