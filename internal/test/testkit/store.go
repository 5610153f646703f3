package testkit

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/macfly-go/tp"
)

// A PlainStore is a store as a user might write it: no atomic steps, unrelated
// secrets, and not-found errors of its own that quote the secret.
type PlainStore struct {
	tp.UserSecretMunger
	lifetime time.Duration

	mu    sync.Mutex
	flows map[string]*plainFlow
}

type plainFlow struct {
	keys    [2]string
	data    *tp.StoreData
	expires time.Time
}

// NewPlainStore returns an empty store.
func NewPlainStore(m tp.UserSecretMunger, lifetime time.Duration) *PlainStore {
	return &PlainStore{UserSecretMunger: m, lifetime: lifetime, flows: map[string]*plainFlow{}}
}

// Insert implements [tp.Store].
func (s *PlainStore) Insert(_ context.Context, data *tp.StoreData) (user, poll string, err error) {
	user, poll = rand.Text(), rand.Text()
	f := &plainFlow{[2]string{"user:" + user, "poll:" + poll}, clone(data), time.Now().Add(s.lifetime)}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flows[f.keys[0]], s.flows[f.keys[1]] = f, f
	return user, poll, nil
}

func (s *PlainStore) with(key string, step func(*plainFlow)) error {
	defer runtime.Gosched() // invites races between a caller's steps
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.flows[key]
	if f == nil || !time.Now().Before(f.expires) {
		return fmt.Errorf("no row for %s", key)
	}
	step(f)
	return nil
}

func (s *PlainStore) get(key string) (data *tp.StoreData, err error) {
	err = s.with(key, func(f *plainFlow) { data = clone(f.data) })
	return data, err
}

func (s *PlainStore) remove(f *plainFlow) {
	delete(s.flows, f.keys[0])
	delete(s.flows, f.keys[1])
}

// GetByPollSecret implements [tp.Store].
func (s *PlainStore) GetByPollSecret(_ context.Context, secret string) (*tp.StoreData, error) {
	return s.get("poll:" + secret)
}

// GetByUserSecret implements [tp.Store].
func (s *PlainStore) GetByUserSecret(_ context.Context, secret string) (*tp.StoreData, error) {
	return s.get("user:" + secret)
}

// UpdateByPollSecret implements [tp.Store].
func (s *PlainStore) UpdateByPollSecret(_ context.Context, secret string, data *tp.StoreData) error {
	return s.with("poll:"+secret, func(f *plainFlow) { f.data = clone(data) })
}

// UpdateByUserSecret implements [tp.Store].
func (s *PlainStore) UpdateByUserSecret(_ context.Context, secret string, data *tp.StoreData) error {
	return s.with("user:"+secret, func(f *plainFlow) { f.data = clone(data) })
}

// DeleteByPollSecret implements [tp.Store].
func (s *PlainStore) DeleteByPollSecret(_ context.Context, secret string) error {
	return s.with("poll:"+secret, s.remove)
}

// DeleteByUserSecret implements [tp.Store].
func (s *PlainStore) DeleteByUserSecret(_ context.Context, secret string) error {
	return s.with("user:"+secret, s.remove)
}

func clone(d *tp.StoreData) *tp.StoreData {
	return &tp.StoreData{Ticket: bytes.Clone(d.Ticket), ResponseStatus: d.ResponseStatus, ResponseBody: bytes.Clone(d.ResponseBody)}
}
