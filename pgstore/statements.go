package pgstore

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/store/secret"
)

const rowFormat = 1

type statements struct {
	insert, collect, pending string
	user, poll               secretStatements
}

// secretStatements take a flow's id and a secret's hash first. Each returns the
// row as it was before the statement, or none if the secret matches no flow.
type secretStatements struct{ get, update, delete string }

func quote(name string) string { return pgx.Identifier{name}.Sanitize() }

func newStatements(name string) statements {
	table := quote(name)
	// Hashes are compared in constant time, by counting the bits that differ. A row of
	// another format is returned so that its version can be reported, and is never changed.
	find := func(hashColumn string) string {
		return `SELECT id, format, ticket, status, body, collector FROM ` + table + `
			WHERE id = $1 AND expires_at > now() AND (format <> 1 OR bit_count(` + hashColumn + ` # $2::bit(128)) = 0)`
	}
	const row = ` SELECT format, ticket, status, body, collector FROM found`
	const target = ` WHERE flow.id = $1 AND found.format = 1 AND found.collector IS NULL`
	bySecret := func(hashColumn string) secretStatements {
		locked := `WITH found AS (` + find(hashColumn) + ` FOR UPDATE), `
		return secretStatements{
			get: `WITH found AS (` + find(hashColumn) + `)` + row,
			update: locked + `changed AS (
				UPDATE ` + table + ` AS flow SET ticket = coalesce($5::bytea, ''), status = $6::integer, body = $7::bytea,
					expires_at = greatest(
						CASE WHEN $10::float8 > 0 THEN now() + make_interval(secs => $10::float8) ELSE expires_at END,
						CASE WHEN $6::integer <> 0 THEN now() + make_interval(secs => $4) END)
				FROM found` + target + ` AND found.status = 0
					AND (NOT $8::boolean OR coalesce(found.body, '') = coalesce($9::bytea, ''))
				RETURNING pg_notify($3, flow.id))` + row,
			delete: locked + `changed AS (
				DELETE FROM ` + table + ` AS flow USING found` + target + ` RETURNING pg_notify($3, flow.id))` + row,
		}
	}
	return statements{
		user: bySecret("user_hash"),
		poll: bySecret("poll_hash"),
		insert: `INSERT INTO ` + table + ` (id, format, user_hash, poll_hash, ticket, status, body, expires_at)
			VALUES ($1, 1, $2::bit(128), $3::bit(128), coalesce($4::bytea, ''), $5, $6, now() + make_interval(secs => $7))`,
		// An undecided row is read without a lock, because locking writes.
		collect: `WITH found AS (` + find("poll_hash") + ` AND status <> 0 FOR UPDATE),
			undecided AS (` + find("poll_hash") + ` AND status = 0),
			changed AS (
				UPDATE ` + table + ` AS flow SET collector = $3::bit(128), expires_at = now() + make_interval(secs => $4)
				FROM found` + target + `)` + row + `
			UNION ALL SELECT format, NULL, status, NULL, collector FROM undecided`,
		pending: `SELECT array_agg(id) FROM ` + table + ` WHERE id = ANY($1::text[]) AND status = 0 AND expires_at > now()`,
	}
}

// A row is what a statement found for a secret.
type row struct {
	data      tp.StoreData
	collector pgtype.Bits
	err       error
}

func (s *Store) run(ctx context.Context, sql, flowSecret string, more ...any) row {
	id, ok := secret.FlowID(flowSecret)
	if !ok {
		return row{err: tp.ErrNotFound}
	}
	var r row
	var format int
	err := s.scan(ctx, sql, append([]any{id, bits(secret.Sum(flowSecret))}, more...),
		&format, &r.data.Ticket, &r.data.ResponseStatus, &r.data.ResponseBody, &r.collector)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		r.err = tp.ErrNotFound
	case err != nil:
		r.err = failure(err)
	case format != rowFormat:
		r.err = flow.UnknownVersion(strconv.Itoa(format))
	case r.collector.Valid && len(r.collector.Bytes) != len(secret.Hash{}):
		r.err = flow.ErrMalformed
	}
	return r
}

func (r row) uncollected() (*tp.StoreData, error) {
	if r.err != nil {
		return nil, r.err
	}
	if r.collector.Valid {
		return nil, flow.ErrCollected
	}
	return &r.data, nil
}

func bits(h secret.Hash) pgtype.Bits {
	return pgtype.Bits{Bytes: h[:], Len: int32(8 * len(h)), Valid: true}
}

// failure wraps an error from PostgreSQL in tp.ErrStoreFull or tp.ErrStoreUnavailable.
func failure(err error) error {
	const diskFull = "53100"
	if sqlState(err) == diskFull {
		return fmt.Errorf("%w: %w", tp.ErrStoreFull, err)
	}
	return flow.Unavailable(err)
}
