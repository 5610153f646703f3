package pgstore_test

import (
	"crypto/rand"
	"os"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp/internal/test/kvtest"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
	"github.com/macfly-go/tp/pgstore"
)

func newKV(t testing.TB, pool *pgxpool.Pool, options ...pgstore.Option) *pgstore.KV {
	t.Helper()
	s, err := pgstore.NewKV(t.Context(), pool, options...)
	NoError(t, err)
	t.Cleanup(func() { Check(s.Close()) })
	return s
}

func runKVSuite(t *testing.T, pool *pgxpool.Pool) {
	kvtest.Run(t, func(t *testing.T) kv.Store { return newKV(t, pool, pgstore.WithTable(`"; %s é`+rand.Text())) })
}

func TestKV(t *testing.T) {
	t.Parallel()
	runKVSuite(t, testdb.Database(t).Pool(t))
}

func TestKVThroughPgBouncer(t *testing.T) {
	Long(t)
	t.Parallel()
	pooler := testdb.Database(t).PgBouncer(t, serverConnections)
	for _, mode := range []string{"cache_statement", "simple_protocol"} {
		t.Run(mode, func(t *testing.T) { runKVSuite(t, pooler.Pool(t, "default_query_exec_mode="+mode)) })
	}
	Equal(t, "left on the server's connections", leftBehind(t, pooler), 0)
}

func TestKVFaults(t *testing.T) {
	t.Parallel()
	server := testdb.Database(t)
	kvtest.RunFaults(t, server.Addr, func(address string) kv.Store {
		server.Addr = address
		return newKV(t, server.Pool(t))
	})
}

func TestKVFormat(t *testing.T) {
	t.Parallel()
	ctx, pool := t.Context(), testdb.Database(t).Pool(t)
	fixture := string(Must(os.ReadFile("testdata/kv-v1.sql")))
	Has(t, fixture, Must(pgstore.KVSchema()))
	Must(pool.Exec(ctx, fixture))
	kvtest.WantFixture(t, newKV(t, pool))

	Must(pool.Exec(ctx, `COMMENT ON TABLE tp_flows_kv IS 'tp kv, schema 2'`))
	_, err := pgstore.NewKV(ctx, pool)
	ErrorHas(t, err, "schema 2", "left as it is")
}

func TestKVDeletesExpiredRows(t *testing.T) {
	t.Parallel()
	pool := testdb.Database(t).Pool(t)
	s := newKV(t, pool, sweepOften)
	kvtest.Swap(t, s, "b", "kept", nil, []byte("x"), time.Hour)
	kvtest.Swap(t, s, "b", "expired", nil, []byte("x"), time.Millisecond)
	Eventually(t, "one row is left", func() bool { return query[int](pool, `SELECT count(*) FROM tp_flows_kv`) == 1 })
	kvtest.WantValue(t, s, "b", "kept", []byte("x"))
}

func BenchmarkKV(b *testing.B) { kvtest.Benchmark(b, newKV(b, testdb.Database(b).Pool(b))) }
