package pgstore

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp/internal/store/ledger"
)

var ledgerSchema = schema{"tp ledger, schema 1", "LedgerSchema", "_ledger", `
    id         text COLLATE "C" PRIMARY KEY,
    expires_at timestamptz NOT NULL
`}

// A Ledger remembers in PostgreSQL which of a gate's approvals are spent.
type Ledger struct{ database }

// NewLedger returns a ledger that uses the pool, after creating its table if there
// is none. That is "tp_flows_ledger" unless [WithTable] says otherwise. Until it is
// closed, the ledger deletes expired rows, and tells [WithErrorHandler] if it cannot.
// No option shortens what it remembers. The context applies to NewLedger alone.
//
// As [New] does, it works through a pooler, and refuses a read-only database.
func NewLedger(ctx context.Context, pool *pgxpool.Pool, options ...Option) (*Ledger, error) {
	l := new(Ledger)
	if err := l.open(ctx, pool, ledgerSchema, options); err != nil {
		return nil, err
	}
	l.startSweeping("approvals", "true")
	return l, nil
}

// LedgerSchema is [Schema] for the table of [NewLedger].
func LedgerSchema(options ...Option) (string, error) { return ledgerSchema.sqlFor(options) }

// Spend reports whether this is the first use of id, and remembers it until the
// given time, which must be yet to come. After an error, id may be spent.
func (l *Ledger) Spend(ctx context.Context, id string, until time.Time) (first bool, err error) {
	left, err := ledger.Remaining(until)
	if err != nil {
		return false, err
	}
	// pgx sends no statement twice, so a row that is there is another call's.
	inserted, err := l.exec(ctx, `INSERT INTO `+quote(l.table)+` (id, expires_at)
		VALUES ($1, now() + make_interval(secs => $2)) ON CONFLICT (id) DO NOTHING`, id, left.Seconds())
	if err != nil {
		return false, failure(err)
	}
	return inserted == 1, nil
}
