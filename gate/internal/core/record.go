package core

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/gate/internal/waiting"
	"github.com/macfly-go/tp/internal/store/sealed"
	"github.com/macfly-go/tp/kv"
)

const (
	recordVersion = 1
	recordPurpose = "gate: open requests"

	// storeTimeout bounds each use of the store, and the repeats of a write that fails.
	storeTimeout = 3 * time.Second
	storeRetry   = 250 * time.Millisecond
)

// A record is what is stored about a request under review. Its JSON is a stored format.
type record struct {
	Version    int           `json:"version"`
	State      waiting.State `json:"state"`
	ApprovalID string        `json:"approval_id"`
	Expires    time.Time     `json:"expires"`

	Boundary string      `json:"boundary,omitzero"` // of a multipart body, as it was shown
	Link     string      `json:"link,omitzero"`
	Pending  *tp.Pending `json:"pending,omitzero"`  // while it is open
	Approval string      `json:"approval,omitzero"` // the token and its discharge
	Refusal  string      `json:"refusal,omitzero"`
}

// A slot is the place in the store for one request's record. Its methods outlast the end
// of their context, so that a caller who leaves loses nothing.
type slot struct {
	store       kv.Store
	seal        *sealed.Key
	bucket, key string
	stored      []byte // what this call last saw there; nil if nothing
}

// loadRecord returns the request's record and its slot. The record may be under an old
// key. If there is none, it returns nil and the slot under the current key.
func (g *Gate) loadRecord(ctx context.Context, digest []byte) (*record, *slot, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	var current *slot
	for _, shared := range g.Keys() {
		seal, err := sealed.NewKey(shared, recordPurpose)
		if err != nil {
			return nil, nil, err
		}
		// A bucket for each record spreads them over the nodes of a Redis Cluster.
		s := &slot{store: g.Store(), seal: seal, bucket: seal.Hash("bucket", string(digest)), key: seal.Hash("key", string(digest))}
		if r, err := s.load(ctx); r != nil || err != nil {
			return r, s, err
		}
		if current == nil {
			current = s
		}
	}
	return nil, current, nil
}

func (s *slot) load(ctx context.Context) (r *record, err error) {
	if s.stored, err = s.store.Get(ctx, s.bucket, s.key); s.stored == nil || err != nil {
		return nil, err
	}
	r = new(record)
	if err := s.seal.Open(s.stored, r, s.bucket, s.key); err != nil {
		return nil, err
	}
	if r.Version != recordVersion {
		return nil, fmt.Errorf("the request's record has version %d, which this release cannot read", r.Version)
	}
	return r, nil
}

// save replaces what this call last saw. It reports whether the slot then has a record of
// the same review, which another call may have stored first.
func (s *slot) save(ctx context.Context, r *record) (saved bool, err error) {
	r.Version = recordVersion
	value, err := s.seal.Seal(r, s.bucket, s.key)
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	for {
		if saved, err = s.store.CompareAndSwap(ctx, s.bucket, s.key, s.stored, value, r.Expires); err == nil {
			break
		}
		if !sleep(ctx, storeRetry) {
			return false, err
		}
	}
	if saved {
		s.stored = value
		return true, nil
	}
	other, err := s.load(ctx)
	if other == nil || other.ApprovalID != r.ApprovalID {
		s.stored = nil // so that remove leaves another review's record alone
	}
	return s.stored != nil, err
}

// isUnchanged reports whether the store surely still has what this call last saw.
func (s *slot) isUnchanged(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	stored, err := s.store.Get(ctx, s.bucket, s.key)
	return err == nil && bytes.Equal(stored, s.stored)
}

// remove deletes the record that this call last saw, if it is still there.
func (s *slot) remove(ctx context.Context) error {
	if s.stored == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	_, err := s.store.CompareAndSwap(ctx, s.bucket, s.key, s.stored, nil, time.Time{})
	return err
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
