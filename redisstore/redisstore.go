// Package redisstore keeps a third party's flows, a gate's ledger and a kv.Store in Redis,
// for any number of replicas. It works with a single node, Sentinel and Cluster.
//
// Each flow is one hash that Redis expires by itself, and each step is one
// script on that key. The format, and what survives a crash or a failover, are
// in docs/stores.md.
package redisstore

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/store/secret"
	"github.com/macfly-go/tp/internal/store/wake"
)

// A Store is a [tp.NoteStore] in Redis.
type Store struct {
	tp.UserSecretMunger

	client redis.UniversalClient
	config

	hub        wake.Hub
	stop       context.CancelFunc
	background sync.WaitGroup
}

var _ tp.NoteStore = (*Store)(nil)

// An Option configures a [Store], a [Ledger] or a [KV]. All may be given the same ones.
type Option func(*config)

type config struct {
	lifetime time.Duration
	prefix   string
	onError  *func(error) // a pointer keeps config comparable, as it is in the released API
}

// WithLifetime sets how long a flow lasts. The default is 15 minutes.
func WithLifetime(lifetime time.Duration) Option {
	return func(c *config) { c.lifetime = lifetime }
}

// WithKeyPrefix sets what keys, and the store's channel, begin with. The default
// is "tp:". On a Cluster, keep {...} out of it, or all keys land on one shard.
func WithKeyPrefix(prefix string) Option {
	return func(c *config) { c.prefix = prefix }
}

// WithErrorHandler sets a function that is given the errors of background
// work: subscribing, publishing, and re-reading the flows of held polls.
// The store keeps trying, so a lasting fault is reported again and again. Calls
// may overlap; the function must return promptly, and must not close the store.
func WithErrorHandler(handle func(error)) Option {
	return func(c *config) { c.onError = &handle }
}

func newConfig(opts []Option) config {
	c := config{lifetime: secret.DefaultLifetime, prefix: "tp:"}
	for _, opt := range opts {
		opt(&c)
	}
	return c
}

// New returns a store that uses the client, and holds one pub/sub connection
// until it is closed. Redis need not be up yet. On a server with no user page,
// m may be nil.
//
// New refuses a [redis.Ring], and a read-only replica if it says that it is one
// within half a second.
//
// Keep the client's ReadTimeout finite, as it is by default, and set its
// ContextTimeoutEnabled: otherwise go-redis waits past a context's deadline.
// Each step gives up after 10 seconds.
func New(m tp.UserSecretMunger, client redis.UniversalClient, opts ...Option) (*Store, error) {
	s := &Store{UserSecretMunger: m, client: client, config: newConfig(opts)}
	if s.lifetime < time.Millisecond {
		return nil, fmt.Errorf("redisstore: the lifetime must be at least 1ms, and is %v", s.lifetime)
	}
	if err := checkClient(client, s.key("probe"), s.background.Go); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.background.Go(func() {
		s.hub.Follow(ctx, wake.Source{Listen: s.listen, Pending: s.pending, Batch: rereadBatch, Failed: s.report})
	})
	return s, nil
}

// Close ends the store's goroutines and its pub/sub connection. It leaves the
// client open.
func (s *Store) Close() error {
	s.stop()
	s.background.Wait()
	return nil
}

// Insert implements [tp.Store]. If Redis is out of memory, the error is
// [tp.ErrStoreFull].
func (s *Store) Insert(ctx context.Context, data *tp.StoreData) (userSecret, pollSecret string, err error) {
	ctx, cancel := context.WithTimeout(ctx, flow.StoreTimeout)
	defer cancel()
	id, userSecret, pollSecret := secret.New()
	user, poll := secret.Sum(userSecret), secret.Sum(pollSecret)
	err = insertScript.Run(ctx, s.client, []string{s.key(id)},
		user[:], poll[:], data.Ticket, data.ResponseStatus, data.ResponseBody, s.lifetime.Milliseconds()).Err()
	if err != nil {
		return "", "", failure(err)
	}
	return userSecret, pollSecret, nil
}

// GetByPollSecret implements [tp.Store].
func (s *Store) GetByPollSecret(ctx context.Context, pollSecret string) (*tp.StoreData, error) {
	return s.run(ctx, getScript, pollField, pollSecret).data()
}

// GetByUserSecret implements [tp.Store].
func (s *Store) GetByUserSecret(ctx context.Context, userSecret string) (*tp.StoreData, error) {
	return s.run(ctx, getScript, userField, userSecret).data()
}

// PeekByUserSecret implements [tp.NoteStore].
func (s *Store) PeekByUserSecret(ctx context.Context, userSecret string) (*tp.StoreData, error) {
	return s.run(ctx, peekScript, userField, userSecret).data()
}

// UpdateByPollSecret implements [tp.AtomicStore].
func (s *Store) UpdateByPollSecret(ctx context.Context, pollSecret string, data *tp.StoreData) error {
	return s.update(ctx, pollField, pollSecret, data)
}

// UpdateByUserSecret implements [tp.AtomicStore].
func (s *Store) UpdateByUserSecret(ctx context.Context, userSecret string, data *tp.StoreData) error {
	return s.update(ctx, userField, userSecret, data)
}

// SwapByPollSecret implements [tp.NoteStore].
func (s *Store) SwapByPollSecret(ctx context.Context, pollSecret string, note []byte, data *tp.StoreData, lifetime time.Duration) error {
	return s.swap(ctx, pollField, pollSecret, note, data, lifetime)
}

// SwapByUserSecret implements [tp.NoteStore].
func (s *Store) SwapByUserSecret(ctx context.Context, userSecret string, note []byte, data *tp.StoreData, lifetime time.Duration) error {
	return s.swap(ctx, userField, userSecret, note, data, lifetime)
}

func (s *Store) swap(ctx context.Context, field, flowSecret string, note []byte, data *tp.StoreData, lifetime time.Duration) error {
	if lifetime <= 0 {
		return s.update(ctx, field, flowSecret, data, note)
	}
	return s.update(ctx, field, flowSecret, data, note, max(lifetime.Milliseconds(), 1))
}

// update runs updateScript. For a swap, swapArgs are the expected note and, optionally, a new lifetime.
func (s *Store) update(ctx context.Context, field, flowSecret string, data *tp.StoreData, swapArgs ...any) error {
	writer := secret.Random()
	args := append([]any{writer[:], data.Ticket, data.ResponseStatus, data.ResponseBody}, swapArgs...)
	return s.run(ctx, updateScript, field, flowSecret, args...).err
}

// DeleteByPollSecret implements [tp.Store].
func (s *Store) DeleteByPollSecret(ctx context.Context, pollSecret string) error {
	return s.run(ctx, deleteScript, pollField, pollSecret).err
}

// DeleteByUserSecret implements [tp.Store].
func (s *Store) DeleteByUserSecret(ctx context.Context, userSecret string) error {
	return s.run(ctx, deleteScript, userField, userSecret).err
}

// Collect implements [tp.AtomicStore].
func (s *Store) Collect(ctx context.Context, pollSecret, idempotencyKey string) (data *tp.StoreData, again bool, err error) {
	collector := secret.Collector(idempotencyKey)
	r := s.run(ctx, collectScript, pollField, pollSecret, collector[:])
	data, err = r.data()
	return data, r.outcome == "again", err
}

// Watch implements [tp.AtomicStore].
func (s *Store) Watch(_ context.Context, pollSecret string) (hints <-chan struct{}, stop func()) {
	id, _ := secret.FlowID(pollSecret)
	return s.hub.Watch(id)
}

func (s *Store) report(err error) {
	if s.onError != nil && *s.onError != nil {
		(*s.onError)(fmt.Errorf("redisstore: %w", err))
	}
}

func (s *Store) key(id string) string { return s.prefix + "flow:" + id }
func (s *Store) channel() string      { return s.prefix + "changed" }
