// Package pgstore keeps a third party's flows, a gate's ledger and a kv.Store in
// PostgreSQL 14 or later, for any number of replicas.
//
// Each flow is one row that expires by the database's clock, and each step is one
// statement. The schema, and what survives a crash or a failover, are in
// docs/stores.md.
package pgstore

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/store/secret"
	"github.com/macfly-go/tp/internal/store/wake"
)

// A Store is a [tp.NoteStore] in PostgreSQL.
type Store struct {
	tp.UserSecretMunger

	database
	sql statements
	hub wake.Hub
}

var _ tp.NoteStore = (*Store)(nil)

// An Option configures a [Store], a [Ledger] or a [KV]. All may be given the same ones.
type Option func(*config)

type config struct {
	lifetime   time.Duration
	table      string
	listenPool *pgxpool.Pool
	onError    *func(error) // a pointer keeps config comparable, as it is in the released API
}

// WithLifetime sets how long a flow lasts. The default is 15 minutes.
func WithLifetime(lifetime time.Duration) Option {
	return func(c *config) { c.lifetime = lifetime }
}

// WithTable names the store's table and its notification channel. The default is
// "tp_flows". The name is quoted as one identifier, so to choose a schema, set
// the pool's search_path. A [Ledger]'s table has this name followed by "_ledger",
// and a [KV]'s by "_kv".
func WithTable(name string) Option {
	return func(c *config) { c.table = name }
}

// WithListenPool gives the store a pool from which to take its one LISTEN
// connection, for when its own pool goes through a pooler such as PgBouncer. This
// one must reach the same database directly. Without it, a store behind a pooler
// does not listen, and notices decisions within about a second. Session mode
// cannot be told from transaction mode, and is treated the same.
func WithListenPool(direct *pgxpool.Pool) Option {
	return func(c *config) { c.listenPool = direct }
}

// WithErrorHandler sets a function that is given the errors of background
// work: listening, re-reading the flows of held polls, and deleting
// expired rows. The store keeps trying, so a lasting fault is reported again and
// again. Calls may overlap; the function must return promptly, and must not close
// the store.
func WithErrorHandler(handle func(error)) Option {
	return func(c *config) { c.onError = &handle }
}

func newConfig(opts []Option, tableSuffix string) (config, error) {
	c := config{lifetime: secret.DefaultLifetime, table: "tp_flows"}
	for _, opt := range opts {
		opt(&c)
	}
	if c.lifetime < time.Millisecond {
		return c, fmt.Errorf("pgstore: the lifetime must be at least 1ms, and is %v", c.lifetime)
	}
	longest := 63 - len(tableSuffix) // PostgreSQL would silently cut a longer name short
	if c.table == "" || len(c.table) > longest || strings.ContainsRune(c.table, 0) || !utf8.ValidString(c.table) {
		return c, fmt.Errorf("pgstore: the table name %q must be 1 to %d bytes of UTF-8, with no NUL", c.table, longest)
	}
	c.table += tableSuffix
	return c, nil
}

// New returns a store that uses the pool, after creating its table if there is
// none. Replicas may do so at the same time. Until it is closed, the store holds
// one LISTEN connection, which does not count against the pool's size. The
// context applies to New alone. On a server with no user page, m may be nil.
//
// New refuses a database that is read-only, as a standby is. Under an isolation
// level stricter than read committed, the loser of a race gets
// [tp.ErrStoreUnavailable]. Once a minute, or once a lifetime if that is shorter, the
// store deletes up to 500,000 expired rows. Each step gives up after 10 seconds.
func New(ctx context.Context, m tp.UserSecretMunger, pool *pgxpool.Pool, opts ...Option) (*Store, error) {
	s := &Store{UserSecretMunger: m}
	if err := s.open(ctx, pool, flowSchema, opts); err != nil {
		return nil, err
	}
	listen, err := s.chooseListener(ctx)
	if err != nil {
		return nil, fmt.Errorf("pgstore: WithListenPool: %w", err)
	}
	s.sql = newStatements(s.table)
	running := s.startSweeping("flows", "format = 1")
	s.background.Go(func() {
		s.hub.Follow(running, wake.Source{Listen: listen, Pending: s.pending, Batch: rereadBatch, Failed: s.report})
	})
	return s, nil
}

// Insert implements [tp.Store]. If the database's disk is full, the error is
// [tp.ErrStoreFull].
func (s *Store) Insert(ctx context.Context, data *tp.StoreData) (userSecret, pollSecret string, err error) {
	id, userSecret, pollSecret := secret.New()
	_, err = s.exec(ctx, s.sql.insert, id, bits(secret.Sum(userSecret)), bits(secret.Sum(pollSecret)),
		data.Ticket, data.ResponseStatus, data.ResponseBody, s.lifetime.Seconds())
	if err != nil {
		return "", "", failure(err)
	}
	return userSecret, pollSecret, nil
}

// GetByPollSecret implements [tp.Store].
func (s *Store) GetByPollSecret(ctx context.Context, pollSecret string) (*tp.StoreData, error) {
	return s.run(ctx, s.sql.poll.get, pollSecret).uncollected()
}

// GetByUserSecret implements [tp.Store].
func (s *Store) GetByUserSecret(ctx context.Context, userSecret string) (*tp.StoreData, error) {
	return s.run(ctx, s.sql.user.get, userSecret).uncollected()
}

// PeekByUserSecret implements [tp.NoteStore].
func (s *Store) PeekByUserSecret(ctx context.Context, userSecret string) (*tp.StoreData, error) {
	found := s.run(ctx, s.sql.user.get, userSecret)
	if found.err != nil {
		return nil, found.err
	}
	return &found.data, nil
}

// UpdateByPollSecret implements [tp.AtomicStore].
func (s *Store) UpdateByPollSecret(ctx context.Context, pollSecret string, data *tp.StoreData) error {
	return s.update(ctx, s.sql.poll.update, pollSecret, data, swap{})
}

// UpdateByUserSecret implements [tp.AtomicStore].
func (s *Store) UpdateByUserSecret(ctx context.Context, userSecret string, data *tp.StoreData) error {
	return s.update(ctx, s.sql.user.update, userSecret, data, swap{})
}

// SwapByPollSecret implements [tp.NoteStore].
func (s *Store) SwapByPollSecret(ctx context.Context, pollSecret string, note []byte, data *tp.StoreData, lifetime time.Duration) error {
	return s.update(ctx, s.sql.poll.update, pollSecret, data, swap{true, note, lifetime})
}

// SwapByUserSecret implements [tp.NoteStore].
func (s *Store) SwapByUserSecret(ctx context.Context, userSecret string, note []byte, data *tp.StoreData, lifetime time.Duration) error {
	return s.update(ctx, s.sql.user.update, userSecret, data, swap{true, note, lifetime})
}

// A swap is what the Swap methods add to an update. The zero value adds nothing.
type swap struct {
	compare  bool
	note     []byte
	lifetime time.Duration
}

func (s *Store) update(ctx context.Context, sql, flowSecret string, data *tp.StoreData, with swap) error {
	before, err := s.run(ctx, sql, flowSecret, s.table, secret.Grace.Seconds(), data.Ticket, data.ResponseStatus, data.ResponseBody,
		with.compare, with.note, with.lifetime.Seconds()).uncollected()
	switch {
	case err != nil:
		return err
	case before.ResponseStatus != 0:
		return tp.ErrAlreadyDecided
	case with.compare && !bytes.Equal(before.ResponseBody, with.note):
		return tp.ErrNoteChanged
	}
	return nil
}

// DeleteByPollSecret implements [tp.Store].
func (s *Store) DeleteByPollSecret(ctx context.Context, pollSecret string) error {
	_, err := s.run(ctx, s.sql.poll.delete, pollSecret, s.table).uncollected()
	return err
}

// DeleteByUserSecret implements [tp.Store].
func (s *Store) DeleteByUserSecret(ctx context.Context, userSecret string) error {
	_, err := s.run(ctx, s.sql.user.delete, userSecret, s.table).uncollected()
	return err
}

// Collect implements [tp.AtomicStore].
func (s *Store) Collect(ctx context.Context, pollSecret, idempotencyKey string) (data *tp.StoreData, again bool, err error) {
	collector := secret.Collector(idempotencyKey)
	before := s.run(ctx, s.sql.collect, pollSecret, bits(collector), secret.Grace.Seconds())
	switch {
	case before.err != nil || before.data.ResponseStatus == 0:
		return nil, false, before.err
	case before.collector.Valid && !collector.Equal(secret.Hash(before.collector.Bytes)):
		return nil, false, flow.ErrCollected
	}
	return &before.data, before.collector.Valid, nil
}

// Watch implements [tp.AtomicStore].
func (s *Store) Watch(_ context.Context, pollSecret string) (hints <-chan struct{}, stop func()) {
	id, _ := secret.FlowID(pollSecret)
	return s.hub.Watch(id)
}
