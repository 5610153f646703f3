package pgstore_test

import (
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/internal/test/ledgertest"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/pgstore"
)

const spentID = "0b9f3c1e-52d4-5a77-9c08-6e1d2f4a8b35" // in the fixture

var sweepOften = pgstore.WithLifetime(time.Second)

func newLedger(t *testing.T, pool *pgxpool.Pool, options ...pgstore.Option) *pgstore.Ledger {
	t.Helper()
	ledger, err := pgstore.NewLedger(t.Context(), pool, options...)
	NoError(t, err)
	t.Cleanup(func() { Check(ledger.Close()) })
	return ledger
}

func TestLedger(t *testing.T) {
	t.Parallel()
	server := testdb.Database(t)
	ledgertest.RunWithFaults(t, server.Addr, false, func(address string) gate.Ledger {
		reached := *server
		reached.Addr = address
		return newLedger(t, reached.Pool(t), sweepOften, pgstore.WithTable(`Flows"; DROP TABLE x; -- %s.é`))
	})
}

func TestLedgerThroughPgBouncer(t *testing.T) {
	t.Parallel()
	pooler := testdb.Database(t).PgBouncer(t, serverConnections)
	ledgertest.Run(t, newLedger(t, pooler.Pool(t), sweepOften), newLedger(t, pooler.Pool(t, "default_query_exec_mode=simple_protocol")))
	Equal(t, "left on the server's connections", leftBehind(t, pooler), 0)
}

func TestLedgerFormat(t *testing.T) {
	t.Parallel()
	ctx, pool := t.Context(), testdb.Database(t).Pool(t)
	fixture := string(Must(os.ReadFile("testdata/ledger-v1.sql")))
	Has(t, fixture, Must(pgstore.LedgerSchema()))
	Must(pool.Exec(ctx, fixture))
	Equal(t, "the fixture's ID", ledgertest.Spend(t, newLedger(t, pool), spentID), false)

	Must(pool.Exec(ctx, `COMMENT ON TABLE tp_flows_ledger IS 'tp ledger, schema 2'`))
	_, err := pgstore.NewLedger(ctx, pool)
	ErrorHas(t, err, "schema 2", "left as it is")
}

func TestLedgerAndStoreShareTheirOptions(t *testing.T) {
	t.Parallel()
	pool, table := testdb.Database(t).Pool(t), pgstore.WithTable("auth")
	Insert(t, newStore(t, nil, pool, table))
	ledgertest.Spend(t, newLedger(t, pool, table), spentID)
	Equal(t, "flows", query[int](pool, `SELECT count(*) FROM auth`), 1)
	Equal(t, "approvals", query[int](pool, `SELECT count(*) FROM auth_ledger`), 1)
}

func TestLedgerInADatabaseWhoseClockIsAhead(t *testing.T) {
	t.Parallel()
	server := testdb.Database(t)
	synctest.Test(t, func(t *testing.T) { ledgertest.Spend(t, newLedger(t, server.Pool(t)), spentID) }) // in the year 2000
	Equal(t, "minutes left", query[int](server.Pool(t), `SELECT round(extract(epoch FROM expires_at - now()) / 60) FROM tp_flows_ledger`), 60)
}

func TestLedgerWithOwnMigrations(t *testing.T) {
	t.Parallel()
	server, failures := testdb.Database(t), new(Failures)
	admin := server.Pool(t)
	role := newRole(admin)
	Must(admin.Exec(t.Context(), `REVOKE CREATE ON SCHEMA public FROM PUBLIC`))
	app := server.Pool(t, "user="+role)
	_, err := pgstore.NewLedger(t.Context(), app)
	ErrorHas(t, err, "pgstore.LedgerSchema", "permission denied")

	Must(admin.Exec(t.Context(), Must(pgstore.LedgerSchema())+`GRANT SELECT, INSERT ON tp_flows_ledger TO `+role))
	Equal(t, "first", ledgertest.Spend(t, newLedger(t, app, sweepOften, pgstore.WithErrorHandler(failures.Add)), spentID), true)
	failures.Await(t, "sweeping expired approvals", "permission denied")
}

func TestNewLedgerRefusesWhatNewDoes(t *testing.T) {
	t.Parallel()
	server := testdb.Database(t)
	_, err := pgstore.NewLedger(t.Context(), nil)
	ErrorHas(t, err, "nil")
	_, err = pgstore.NewLedger(t.Context(), server.Pool(t, "default_transaction_read_only=on"))
	ErrorHas(t, err, "read-only", "primary")
	_, err = pgstore.NewLedger(t.Context(), server.Pool(t), pgstore.WithTable(strings.Repeat("x", 57)))
	ErrorHas(t, err, "1 to 56 bytes")
}
