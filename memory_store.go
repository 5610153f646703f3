package tp

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/store/expiry"
	"github.com/macfly-go/tp/internal/store/secret"
	"github.com/macfly-go/tp/internal/store/wake"
)

// A MemoryStore is a [NoteStore] for one process. Its flows do not survive a
// restart. It starts no goroutine and needs no closing.
type MemoryStore struct {
	UserSecretMunger

	// Cache has one entry for each flow. Call only Len and Purge on it.
	Cache *lru.Cache[string, *memoryFlow]

	// Lifetime is how long a flow lasts; zero means 15 minutes. Set it before
	// the first use.
	Lifetime time.Duration

	size    int
	created time.Time
	hub     wake.Hub

	mu              sync.Mutex
	live, collected expiry.Queue // each flow is in one; times count from created
}

// A memoryFlow is a MemoryStore's record. It is kept small, as most are pending.
type memoryFlow struct {
	hashes [2]secret.Hash // by secret.Role
	ticket string
	expiry.Entry
	result *result // nil until the flow has a status or a body
}

type result struct {
	status    int
	body      string
	collected bool
	collector secret.Hash
}

var errZeroMemoryStore = errors.New("the MemoryStore was not made by NewMemoryStore")

// NewMemoryStore returns a store with room for size flows. When it is full it
// reclaims expired and collected flows, never drops a live one, and otherwise
// returns [ErrStoreFull]. On a server with no user page, m may be nil.
func NewMemoryStore(m UserSecretMunger, size int) (*MemoryStore, error) {
	cache, err := lru.New[string, *memoryFlow](size)
	if err != nil {
		return nil, fmt.Errorf("tp: memory store of size %d: %w", size, err)
	}
	return &MemoryStore{UserSecretMunger: m, Cache: cache, size: size, created: time.Now()}, nil
}

// Insert implements [Store].
func (s *MemoryStore) Insert(_ context.Context, data *StoreData) (userSecret, pollSecret string, err error) {
	if s == nil || s.Cache == nil {
		return "", "", errZeroMemoryStore
	}
	id, userSecret, pollSecret := secret.New()
	f := &memoryFlow{Entry: expiry.Entry{ID: id}, hashes: [2]secret.Hash{secret.User: secret.Sum(userSecret), secret.Poll: secret.Sum(pollSecret)}}
	f.set(data)

	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Since(s.created)
	if !s.makeRoom(now) {
		return "", "", ErrStoreFull
	}
	s.live.Set(&f.Entry, now+cmp.Or(s.Lifetime, secret.DefaultLifetime))
	s.Cache.Add(id, f)
	return userSecret, pollSecret, nil
}

// makeRoom drops the expired flows and, if it must, the earliest collected.
func (s *MemoryStore) makeRoom(now time.Duration) bool {
	drop := func(q *expiry.Queue, by time.Duration) bool {
		id, ok := q.PopBy(by)
		if ok {
			s.Cache.Remove(id)
		}
		return ok
	}
	for drop(&s.live, now) || drop(&s.collected, now) {
	}
	return s.Cache.Len() < s.size || drop(&s.collected, now+secret.Grace) && s.makeRoom(now)
}

// GetByPollSecret implements [Store].
func (s *MemoryStore) GetByPollSecret(_ context.Context, pollSecret string) (*StoreData, error) {
	return s.get(secret.Poll, pollSecret)
}

// GetByUserSecret implements [Store].
func (s *MemoryStore) GetByUserSecret(_ context.Context, userSecret string) (*StoreData, error) {
	return s.get(secret.User, userSecret)
}

func (s *MemoryStore) get(role secret.Role, text string) (data *StoreData, err error) {
	err = s.with(role, text, func(f *memoryFlow, _ time.Duration) error {
		if f.collected() {
			return flow.ErrCollected
		}
		data = f.data()
		return nil
	})
	return data, err
}

// UpdateByPollSecret implements [AtomicStore].
func (s *MemoryStore) UpdateByPollSecret(_ context.Context, pollSecret string, data *StoreData) error {
	return s.with(secret.Poll, pollSecret, func(f *memoryFlow, now time.Duration) error { return s.update(f, now, data, 0) })
}

// UpdateByUserSecret implements [AtomicStore].
func (s *MemoryStore) UpdateByUserSecret(_ context.Context, userSecret string, data *StoreData) error {
	return s.with(secret.User, userSecret, func(f *memoryFlow, now time.Duration) error { return s.update(f, now, data, 0) })
}

// SwapByPollSecret implements [NoteStore].
func (s *MemoryStore) SwapByPollSecret(_ context.Context, pollSecret string, note []byte, data *StoreData, lifetime time.Duration) error {
	return s.swap(secret.Poll, pollSecret, note, data, lifetime)
}

// SwapByUserSecret implements [NoteStore].
func (s *MemoryStore) SwapByUserSecret(_ context.Context, userSecret string, note []byte, data *StoreData, lifetime time.Duration) error {
	return s.swap(secret.User, userSecret, note, data, lifetime)
}

func (s *MemoryStore) swap(role secret.Role, text string, note []byte, data *StoreData, lifetime time.Duration) error {
	return s.with(role, text, func(f *memoryFlow, now time.Duration) error {
		if !f.decided() && !bytes.Equal(f.data().ResponseBody, note) {
			return ErrNoteChanged
		}
		return s.update(f, now, data, lifetime)
	})
}

func (s *MemoryStore) update(f *memoryFlow, now time.Duration, data *StoreData, lifetime time.Duration) error {
	if f.collected() {
		return flow.ErrCollected
	}
	if f.decided() {
		return ErrAlreadyDecided
	}
	f.set(data)
	if lifetime > 0 {
		s.live.Set(&f.Entry, now+min(lifetime, math.MaxInt64-now))
	}
	if f.decided() && f.At() < now+secret.Grace {
		s.live.Set(&f.Entry, now+secret.Grace)
	}
	s.hub.Notify(f.ID)
	return nil
}

// PeekByUserSecret implements [NoteStore].
func (s *MemoryStore) PeekByUserSecret(_ context.Context, userSecret string) (data *StoreData, err error) {
	err = s.with(secret.User, userSecret, func(f *memoryFlow, _ time.Duration) error {
		data = f.data()
		return nil
	})
	return data, err
}

// DeleteByPollSecret implements [Store].
func (s *MemoryStore) DeleteByPollSecret(_ context.Context, pollSecret string) error {
	return s.delete(secret.Poll, pollSecret)
}

// DeleteByUserSecret implements [Store].
func (s *MemoryStore) DeleteByUserSecret(_ context.Context, userSecret string) error {
	return s.delete(secret.User, userSecret)
}

func (s *MemoryStore) delete(role secret.Role, text string) error {
	return s.with(role, text, func(f *memoryFlow, _ time.Duration) error {
		if f.collected() {
			return flow.ErrCollected
		}
		s.live.Remove(&f.Entry)
		s.Cache.Remove(f.ID)
		s.hub.Notify(f.ID)
		return nil
	})
}

// Collect implements [AtomicStore].
func (s *MemoryStore) Collect(_ context.Context, pollSecret, idempotencyKey string) (data *StoreData, again bool, err error) {
	err = s.with(secret.Poll, pollSecret, func(f *memoryFlow, now time.Duration) error {
		if !f.decided() {
			return nil
		}
		collector := secret.Collector(idempotencyKey)
		if again = f.collected(); !again {
			f.result.collected, f.result.collector = true, collector
			s.live.Remove(&f.Entry)
			s.collected.Set(&f.Entry, now+secret.Grace)
		} else if !f.result.collector.Equal(collector) {
			return flow.ErrCollected
		}
		data = f.data()
		return nil
	})
	return data, again && err == nil, err
}

// Watch implements [AtomicStore].
func (s *MemoryStore) Watch(_ context.Context, pollSecret string) (hints <-chan struct{}, stop func()) {
	if s == nil {
		return nil, func() {}
	}
	id, _ := secret.FlowID(pollSecret)
	return s.hub.Watch(id)
}

// with runs step, under the lock, on the live flow that a secret opens.
func (s *MemoryStore) with(role secret.Role, text string, step func(f *memoryFlow, now time.Duration) error) error {
	if s == nil || s.Cache == nil {
		return errZeroMemoryStore
	}
	id, _ := secret.FlowID(text)
	hash := secret.Sum(text)

	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Since(s.created)
	f, ok := s.Cache.Peek(id)
	if !ok || now >= f.At() || !f.hashes[role].Equal(hash) {
		return ErrNotFound
	}
	return step(f, now)
}

func (f *memoryFlow) decided() bool   { return f.result != nil && f.result.status != 0 }
func (f *memoryFlow) collected() bool { return f.result != nil && f.result.collected }

func (f *memoryFlow) set(data *StoreData) {
	f.ticket, f.result = string(data.Ticket), nil
	if data.ResponseStatus != 0 || len(data.ResponseBody) > 0 {
		f.result = &result{status: data.ResponseStatus, body: string(data.ResponseBody)}
	}
}

func (f *memoryFlow) data() *StoreData {
	data := &StoreData{Ticket: []byte(f.ticket)}
	if f.result != nil {
		data.ResponseStatus, data.ResponseBody = f.result.status, []byte(f.result.body)
	}
	return data
}
