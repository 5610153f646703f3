package pgstore_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/pgstore"
)

func TestNewRefusesAReadOnlyDatabase(t *testing.T) {
	t.Parallel()
	server := testdb.Database(t)
	newStore(t, nil, server.Pool(t))
	_, err := pgstore.New(t.Context(), nil, server.Pool(t, "default_transaction_read_only=on"))
	ErrorHas(t, err, "read-only", "primary")
}

// A pair is a primary that has the store's table, and its standby.
type pair struct{ primary, standby *testdb.Server }

func startPair(t *testing.T) pair {
	primary := testdb.Postgres(t)
	Must(primary.Pool(t).Exec(t.Context(), Must(pgstore.Schema())))
	return pair{primary, primary.Standby(t)}
}

// pool has both hosts, and the settings that the manual gives for a failover.
func (p pair) pool(t *testing.T, primaryAddress string) *pgxpool.Pool {
	settings := Documented("../docs/stores.md", `postgres://\S+,\S+\?(\S+)`)
	pool := Must(pgxpool.New(t.Context(), fmt.Sprintf("postgres://postgres@%s,%s/postgres?sslmode=disable&%s", primaryAddress, p.standby.Addr, settings)))
	t.Cleanup(pool.Close)
	return pool
}

// promote waits for the standby to have the flow, and makes it a primary.
func (p pair) promote(t *testing.T, id string) {
	pool := p.standby.Pool(t)
	Eventually(t, "the standby has the flow", func() bool { return query[int](pool, `SELECT count(*) FROM tp_flows WHERE id = $1`, id) == 1 })
	Equal(t, "promoted", query[bool](pool, `SELECT pg_promote()`), true)
}

func TestNewRefusesAStandby(t *testing.T) {
	Long(t)
	t.Parallel()
	p := startPair(t)
	_, err := pgstore.New(t.Context(), nil, p.standby.Pool(t))
	ErrorHas(t, err, "read-only", "standby")
	_, err = pgstore.New(t.Context(), nil, p.primary.Pool(t), pgstore.WithListenPool(p.standby.Pool(t)))
	ErrorHas(t, err, "WithListenPool", "standby")
}

func TestSwitchover(t *testing.T) {
	Long(t)
	t.Parallel()
	for name, setUp := range map[string]func(*testing.T, pair) (pool *pgxpool.Pool, demote func()){
		"the old primary turns read-only and keeps its connections": func(t *testing.T, p pair) (*pgxpool.Pool, func()) {
			return p.pool(t, p.primary.Addr), func() {
				admin := p.primary.Pool(t)
				Must(admin.Exec(t.Context(), `ALTER SYSTEM SET default_transaction_read_only = on`))
				Must(admin.Exec(t.Context(), `SELECT pg_reload_conf()`))
				Eventually(t, "it is read-only", func() bool { return query[string](admin, `SHOW transaction_read_only`) == "on" })
			}
		},
		"the old primary comes back as a standby": func(t *testing.T, p pair) (*pgxpool.Pool, func()) {
			return p.pool(t, p.primary.Addr), p.primary.RestartAsStandby
		},
		"the old primary runs on, and the address moves": func(t *testing.T, p pair) (*pgxpool.Pool, func()) {
			pool, moveTo := movablePool(t, p.primary)
			return pool, func() { moveTo(p.standby) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := startPair(t)
			pool, demote := setUp(t, p)
			store := newStore(t, nil, pool)
			before, after := p.primary.Pool(t), p.standby.Pool(t)
			Eventually(t, "the store listens", func() bool { return listeners(before) == 1 })
			id, user, poll := Insert(t, store)
			p.promote(t, id)
			demote()
			Eventually(t, "the listener has followed the pool", func() bool { return listeners(after) == 1 })
			before.Reset()
			Eventually(t, "it has left the old primary", func() bool { return listeners(before) == 0 })
			decideThroughOutage(t, store, user)
			Equal(t, "data", Must(store.GetByPollSecret(t.Context(), poll)), Decided)
			expectNotification(t, store)
		})
	}
}

func decideThroughOutage(t *testing.T, store *pgstore.Store, user string) {
	t.Helper()
	Eventually(t, "the decision is stored", func() bool {
		err := store.UpdateByUserSecret(t.Context(), user, Decided)
		if !errors.Is(err, tp.ErrStoreUnavailable) {
			NoError(t, err)
		}
		return err == nil
	})
}

func TestReadOnlyConnectionLeavesThePool(t *testing.T) {
	t.Parallel()
	server := testdb.Database(t)
	pool := server.Pool(t, "pool_max_conns=1")
	store := newStore(t, nil, pool)
	Eventually(t, "the store listens", func() bool { return listeners(pool) == 1 })
	_, user, _ := Insert(t, store)
	Must(pool.Exec(t.Context(), `SET default_transaction_read_only = on`))
	if err := store.UpdateByUserSecret(t.Context(), user, &tp.StoreData{}); err != nil { // the listener's check may come first
		ErrorIs(t, err, tp.ErrStoreUnavailable)
	}
	NoError(t, store.UpdateByUserSecret(t.Context(), user, Decided))
}

func TestHostGoesSilent(t *testing.T) {
	Long(t)
	t.Parallel()
	p := startPair(t)
	host := startProxy(t, p.primary.Addr)
	pool := p.pool(t, "127.0.0.1:"+host.port)
	store := newStore(t, nil, pool)
	id, user, _ := Insert(t, store)
	var held []*pgxpool.Conn
	for range 4 { // the pool's least size by default
		held = append(held, Must(pool.Acquire(t.Context())))
	}
	for _, conn := range held {
		conn.Release()
	}
	p.promote(t, id)
	host.gone.Store(true)
	start := time.Now()
	decideThroughOutage(t, store, user)
	t.Logf("the store wrote again after %v", time.Since(start))
	after := p.standby.Pool(t)
	Eventually(t, "the listener has followed", func() bool { return listeners(after) == 1 })
	t.Logf("it listened again after %v", time.Since(start))
}
