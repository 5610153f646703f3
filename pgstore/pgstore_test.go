package pgstore_test

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/storetest"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func newStore(t testing.TB, m tp.UserSecretMunger, pool *pgxpool.Pool, opts ...pgstore.Option) *pgstore.Store {
	t.Helper()
	store, err := pgstore.New(t.Context(), m, pool, opts...)
	NoError(t, err)
	t.Cleanup(func() { Check(store.Close()) })
	return store
}

func query[T any](pool *pgxpool.Pool, sql string, args ...any) (value T) {
	Check(pool.QueryRow(context.Background(), sql, args...).Scan(&value))
	return value
}

func listeners(pool *pgxpool.Pool) int {
	return query[int](pool, `SELECT count(*) FROM pg_stat_activity
		WHERE datname = current_database() AND query LIKE 'LISTEN%' AND state = 'idle'`)
}

// newRole returns the name of a role that may only log in.
func newRole(pool *pgxpool.Pool) string {
	role := "app" + strings.ToLower(rand.Text())
	Must(pool.Exec(context.Background(), `CREATE ROLE `+role+` LOGIN`))
	return role
}

func TestSuite(t *testing.T) {
	t.Parallel()
	var suites sync.WaitGroup // they mostly wait, so -parallel need not limit them
	defer suites.Wait()
	for _, c := range []struct{ parameter, table string }{
		{"pool_max_conns=8", "tp_flows"},
		{"pool_max_conns=1", `Flows"; DROP TABLE x; -- $1 %s.é`},
		{"default_query_exec_mode=exec", "unprepared"},
		{"default_query_exec_mode=simple_protocol", "simple $1"},
	} {
		suite := func(t *testing.T) {
			pool := testdb.Database(t).Pool(t, c.parameter)
			storetest.Run(t, func(t *testing.T, m tp.UserSecretMunger, lifetime time.Duration) tp.Store {
				return newStore(t, m, pool, pgstore.WithLifetime(lifetime), pgstore.WithTable(c.table))
			})
			Equal(t, "tables of that name", query[int](pool, `SELECT count(*) FROM pg_tables WHERE tablename = $1`, c.table), 1)
		}
		suites.Go(func() { t.Run(c.parameter, suite) })
	}
}

func TestSchema(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testdb.Database(t)
	pool := server.Pool(t, "pool_max_conns=8")

	t.Run("replicas start together", func(t *testing.T) {
		for round := range 10 {
			var wg sync.WaitGroup
			for range 8 {
				wg.Go(func() {
					store, err := pgstore.New(ctx, nil, pool, pgstore.WithTable(fmt.Sprint("race", round)))
					if err != nil {
						t.Error(err)
						return
					}
					Check(store.Close())
				})
			}
			wg.Wait()
		}
	})

	t.Run("own migrations", func(t *testing.T) {
		role := newRole(pool)
		Must(pool.Exec(ctx, `CREATE SCHEMA own; GRANT USAGE ON SCHEMA own TO `+role))
		app := server.Pool(t, "user="+role, "search_path=own")
		_, err := pgstore.New(ctx, nil, app)
		ErrorHas(t, err, "pgstore.Schema", "permission denied")

		Must(server.Pool(t, "search_path=own").Exec(ctx, Must(pgstore.Schema())+`GRANT SELECT, INSERT, UPDATE, DELETE ON tp_flows TO `+role))
		store := newStore(t, nil, app)
		_, user, _ := Insert(t, store)
		NoError(t, store.UpdateByUserSecret(ctx, user, Decided))
	})

	t.Run("another version", func(t *testing.T) {
		Must(pool.Exec(ctx, `CREATE TABLE users (); CREATE TABLE newer (); COMMENT ON TABLE newer IS 'tp flows, schema 2'`))
		for table, says := range map[string]string{"users": `version ""`, "newer": "schema 2", "": "1 to 63", "a\x00b": "NUL", strings.Repeat("x", 64): "1 to 63"} {
			_, err := pgstore.New(ctx, nil, pool, pgstore.WithTable(table))
			ErrorHas(t, err, says)
		}
	})
}

// The file is a dump of schema 1, which every later release must open.
const v1File, v1User, v1Poll = "testdata/schema-v1.sql", "AAAAAAAAAAAAAAAA-USER", "AAAAAAAAAAAAAAAA-POLL"

func TestStoredFormat(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testdb.Database(t)
	pool, stored := server.Pool(t), string(Must(os.ReadFile(v1File)))
	Has(t, stored, Must(pgstore.Schema()))
	Must(pool.Exec(ctx, stored))
	store := newStore(t, nil, pool)
	Equal(t, "by the user secret", Must(store.GetByUserSecret(ctx, v1User)), Decided)
	Equal(t, "by the poll secret", Must(store.GetByPollSecret(ctx, v1Poll)), Decided)

	id, user, poll := Insert(t, store)
	minutesLeft := func() int {
		return query[int](pool, `SELECT round(extract(epoch FROM expires_at - now()) / 60)::int FROM tp_flows WHERE id = $1`, id)
	}
	NoError(t, store.UpdateByUserSecret(ctx, user, Decided))
	Equal(t, "minutes left", minutesLeft(), 15)
	_, _, err := store.Collect(ctx, poll, "IDEMPOTENCY")
	NoError(t, err)
	Equal(t, "minutes left after collection", minutesLeft(), 1)

	dump := string(Must(exec.Command(testdb.PostgresProgram(t, "pg_dump"), server.URL()).Output()))
	Has(t, dump, id)
	for _, secret := range []string{user[len(id):], poll[len(id):], "IDEMPOTENCY"} {
		Lacks(t, dump, secret, hex.EncodeToString([]byte(secret)))
	}
}

func TestUnknownRowIsLeftAlone(t *testing.T) {
	t.Parallel()
	ctx, pool := t.Context(), testdb.Database(t).Pool(t)
	store := newStore(t, nil, pool)
	for _, status := range []int{0, 200} {
		id, user, poll := Insert(t, store)
		row := func() string { return query[string](pool, `SELECT f::text FROM tp_flows f WHERE id = $1`, id) }
		Must(pool.Exec(ctx, `UPDATE tp_flows SET format = 2, status = $2, user_hash = ~user_hash WHERE id = $1`, id, status))
		before := row()
		for _, err := range EveryNoteStep(ctx, store, user, poll) {
			ErrorHas(t, err, `version "2"`)
		}
		Equal(t, "row", row(), before)
	}
}

func TestUndecidedPollWritesNothing(t *testing.T) {
	t.Parallel()
	pool := testdb.Database(t).Pool(t)
	store := newStore(t, nil, pool)
	_, _, poll := Insert(t, store)
	_, _, err := store.Collect(t.Context(), poll, "key")
	NoError(t, err)
	Equal(t, "the transaction that locked the row", query[string](pool, `SELECT xmax::text FROM tp_flows`), "0")
}

func TestSweep(t *testing.T) {
	t.Parallel()
	pool := testdb.Database(t).Pool(t)
	newStore(t, nil, pool, pgstore.WithLifetime(time.Second))
	Must(pool.Exec(t.Context(), `INSERT INTO tp_flows
		SELECT n::text, CASE n WHEN 1 THEN 2 ELSE 1 END, 0::bit(128), 0::bit(128), '', 0, NULL, NULL,
			now() + CASE n WHEN 2 THEN interval '1 hour' ELSE interval '0' END
		FROM generate_series(1, 2500) n`))
	Eventually(t, "only the live row and the one of another format are left", func() bool {
		return query[string](pool, `SELECT string_agg(id, ' ' ORDER BY id) FROM tp_flows`) == "1 2"
	})
}

func TestFailingSweepIsReported(t *testing.T) {
	t.Parallel()
	server, failures := testdb.Database(t), new(Failures)
	owner := server.Pool(t)
	role := newRole(owner)
	Must(owner.Exec(t.Context(), Must(pgstore.Schema())+`GRANT SELECT, INSERT, UPDATE ON tp_flows TO `+role))
	newStore(t, nil, server.Pool(t, "user="+role), pgstore.WithLifetime(time.Second), pgstore.WithErrorHandler(failures.Add))
	failures.Await(t, "pgstore: sweeping", "permission denied")
}

func TestOutage(t *testing.T) {
	Long(t)
	t.Parallel()
	ctx, server := t.Context(), testdb.Postgres(t)
	pool := server.Pool(t)
	store := newStore(t, nil, pool)
	_, user, poll := Insert(t, store)
	server.Crash()
	_, _, insertErr := store.Insert(ctx, Decided)
	_, newErr := pgstore.New(ctx, nil, pool)
	for _, err := range append(EveryNoteStep(ctx, store, user, poll), insertErr, newErr) {
		ErrorIs(t, err, tp.ErrStoreUnavailable)
	}

	server.Start()
	pool.Reset()
	Eventually(t, "the store listens again", func() bool { return listeners(pool) == 1 })
	// The timer hints only at flows that are over, so this hint is a notification.
	ExpectHint(t, store, poll, func() { NoError(t, store.UpdateByUserSecret(ctx, user, &tp.StoreData{})) })
}

func TestClose(t *testing.T) {
	pool := testdb.Database(t).Pool(t, "pool_max_conns=1")
	store := newStore(t, nil, pool, pgstore.WithErrorHandler(func(err error) { t.Error(err) }))
	Eventually(t, "the store listens", func() bool { return listeners(pool) == 1 })
	Equal(t, "it has goroutines", Goroutines("pgstore.(*Store)") > 0, true)
	NoError(t, store.Close())
	Equal(t, "goroutines", Goroutines("pgstore.(*Store)"), 0)
	Eventually(t, "its connection is gone", func() bool { return listeners(pool) == 0 && Goroutines("wake.(*Hub)") == 0 })
}

func FuzzStoredRow(f *testing.F) {
	pool := testdb.Database(f).Pool(f, "synchronous_commit=off")
	Must(pool.Exec(f.Context(), string(Must(os.ReadFile(v1File)))))
	server := &tp.TP{Key: make([]byte, 32), Store: newStore(f, nil, pool)}
	f.Add(int16(1), int32(200), []byte("ticket"), []byte("{}"), "")
	f.Add(int16(1), int32(0), []byte{}, []byte{}, "key")
	f.Add(int16(2), int32(-1), []byte{}, []byte{}, "other")
	f.Fuzz(func(t *testing.T, format int16, status int32, ticket, body []byte, collectedBy string) {
		sum := sha256.Sum256([]byte(collectedBy))
		Must(pool.Exec(t.Context(), `UPDATE tp_flows SET format = $1, status = $2, ticket = coalesce($3::bytea, ''), body = $4,
			collector = CASE WHEN $5 THEN $6::text::bit(128) END, expires_at = 'infinity'`,
			format, status, ticket, body, collectedBy != "", "x"+hex.EncodeToString(sum[:16])))
		err := server.DischargePoll(t.Context(), v1Poll)
		Equal(t, "approved a made-up ticket, or failed on the row", err == nil || errors.Is(err, tp.ErrStoreUnavailable), false)

		w, r := httptest.NewRecorder(), httptest.NewRequest("GET", "/"+v1Poll, nil)
		r.Header.Set("Idempotency-Key", "key")
		server.HandlePollRequest(w, r)
		want := int(status)
		switch {
		case format == 1 && status == 0:
			want = 202
		case format == 1 && collectedBy != "" && collectedBy != "key":
			want = 404
		case format != 1 || status < 200 || status > 999:
			want = 500
		}
		Equal(t, "status", w.Code, want)
	})
}
