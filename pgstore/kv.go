package pgstore

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp/kv"
)

var kvSchema = schema{"tp kv, schema 1", "KVSchema", "_kv", `
    bucket     bytea NOT NULL,
    key        bytea NOT NULL,
    value      bytea NOT NULL,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (bucket, key)
`}

// A KV is a [kv.Store] in PostgreSQL. The database's clock need not agree with the caller's.
type KV struct{ database }

var _ kv.Store = (*KV)(nil)

// NewKV returns a KV that uses the pool, after creating its table if there is none.
// That is "tp_flows_kv" unless [WithTable] says otherwise. Until it is closed, the KV
// deletes expired rows, and tells [WithErrorHandler] if it cannot. The context
// applies to NewKV alone.
//
// As [New] does, it works through a pooler, and refuses a read-only database.
func NewKV(ctx context.Context, pool *pgxpool.Pool, options ...Option) (*KV, error) {
	s := new(KV)
	if err := s.open(ctx, pool, kvSchema, options); err != nil {
		return nil, err
	}
	s.startSweeping("values", "true")
	return s, nil
}

// KVSchema is [Schema] for the table of [NewKV].
func KVSchema(options ...Option) (string, error) { return kvSchema.sqlFor(options) }

const liveEntry = ` WHERE bucket = $1::bytea AND key = $2::bytea AND expires_at > now()`

// Get implements [kv.Store].
func (s *KV) Get(ctx context.Context, bucket, key string) (value []byte, err error) {
	err = s.scan(ctx, `SELECT value FROM `+quote(s.table)+liveEntry, []any{[]byte(bucket), []byte(key)}, &value)
	if err != nil && !errors.Is(err, pgx.ErrNoRows) {
		return nil, failure(err)
	}
	return value, nil
}

// CompareAndSwap implements [kv.Store].
func (s *KV) CompareAndSwap(ctx context.Context, bucket, key string, old, value []byte, expires time.Time) (swapped bool, err error) {
	const expiry = `now() + make_interval(secs => $4)`
	table, b, k, seconds := quote(s.table), []byte(bucket), []byte(key), time.Until(expires).Seconds()
	var rows int64
	switch {
	case old == nil && value == nil:
		current, err := s.Get(ctx, bucket, key)
		return current == nil && err == nil, err
	case old == nil:
		rows, err = s.exec(ctx, `INSERT INTO `+table+` AS entry (bucket, key, value, expires_at) VALUES ($1, $2, $3, `+expiry+`)
			ON CONFLICT (bucket, key) DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at
			WHERE entry.expires_at <= now()`, b, k, value, seconds)
	case value == nil:
		rows, err = s.exec(ctx, `DELETE FROM `+table+liveEntry+` AND value = $3`, b, k, old)
	default:
		rows, err = s.exec(ctx, `UPDATE `+table+` SET value = $3, expires_at = `+expiry+liveEntry+` AND value = $5`, b, k, value, seconds, old)
	}
	if err != nil {
		return false, failure(err)
	}
	return rows == 1, nil
}

// List implements [kv.Store].
func (s *KV) List(ctx context.Context, buckets []string, after string, limit int) ([]kv.Entry, error) {
	names := make([][]byte, len(buckets))
	for i, bucket := range buckets {
		names[i] = []byte(bucket)
	}
	var foundBuckets, keys, values [][]byte
	err := s.scan(ctx, `SELECT array_agg(name), array_agg(key), array_agg(value) FROM (
		SELECT name, key, value FROM unnest($1::bytea[]) WITH ORDINALITY AS wanted(name, place), LATERAL (
			SELECT key, value FROM `+quote(s.table)+` WHERE bucket = name AND key > $2::bytea AND expires_at > now()
			ORDER BY key LIMIT $3) AS entry
		ORDER BY place, key) AS found`, []any{names, []byte(after), max(limit, 0)}, &foundBuckets, &keys, &values)
	if err != nil {
		return nil, failure(err)
	}
	var entries []kv.Entry
	for i, key := range keys {
		entries = append(entries, kv.Entry{Bucket: string(foundBuckets[i]), Key: string(key), Value: values[i]})
	}
	return entries, nil
}
