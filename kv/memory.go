package kv

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/macfly-go/tp/internal/store/expiry"
)

const (
	defaultMaxBytes = 256 << 20
	entryOverhead   = 160 // about what a node and its place in the queue take
)

type memory struct {
	maxBytes int

	mu    sync.Mutex
	bytes int
	root  *node
	queue expiry.Queue
}

// NewMemory returns a store for one process. It holds about maxBytes, or 256 MiB
// for zero. When it is full, a write that needs more room is an error: nothing is
// evicted. It starts no goroutine, and there is nothing to close.
func NewMemory(maxBytes int) Store {
	return &memory{maxBytes: cmp.Or(maxBytes, defaultMaxBytes)}
}

func (m *memory) Get(ctx context.Context, bucket, key string) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.removeExpired()
	if n := m.root.find(idPrefix(bucket) + key); n != nil {
		return bytes.Clone(n.value), nil
	}
	return nil, nil
}

func (m *memory) CompareAndSwap(ctx context.Context, bucket, key string, old, value []byte, expires time.Time) (bool, error) {
	if err := ctx.Err(); err != nil {
		return false, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.removeExpired()
	id := idPrefix(bucket) + key
	current := m.root.find(id)
	if (current == nil) != (old == nil) || current != nil && !bytes.Equal(current.value, old) {
		return false, nil
	}
	if m.bytes-size(id, old)+size(id, value) > m.maxBytes {
		return false, fmt.Errorf("kv: the store in memory is full: it may hold %d bytes", m.maxBytes)
	}
	if current != nil {
		m.remove(current)
	}
	if value != nil {
		n := newNode(id, bytes.Clone(value))
		m.root = m.root.insert(n)
		m.queue.Set(&n.Entry, expiry.SinceEpoch(expires))
		m.bytes += size(id, value)
	}
	return true, nil
}

func (m *memory) List(ctx context.Context, buckets []string, after string, limit int) ([]Entry, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.removeExpired()
	var entries []Entry
	for _, bucket := range buckets {
		prefix := idPrefix(bucket)
		n := m.root.next(prefix + after)
		for count := 0; count < limit && n != nil && strings.HasPrefix(n.ID, prefix); count++ {
			entries = append(entries, Entry{bucket, n.ID[len(prefix):], bytes.Clone(n.value)})
			n = m.root.next(n.ID)
		}
	}
	return entries, nil
}

func (m *memory) removeExpired() {
	for now := expiry.SinceEpoch(time.Now()); ; {
		id, ok := m.queue.PopBy(now)
		if !ok {
			return
		}
		m.remove(m.root.find(id))
	}
}

func (m *memory) remove(n *node) {
	m.root = m.root.remove(n.ID)
	m.queue.Remove(&n.Entry)
	m.bytes -= size(n.ID, n.value)
}

// idPrefix begins the IDs of one bucket's entries, and of no other's.
func idPrefix(bucket string) string { return strconv.Itoa(len(bucket)) + ":" + bucket }

func size(id string, value []byte) int {
	if value == nil {
		return 0
	}
	return entryOverhead + len(id) + len(value)
}
