// Package fleet_test runs several replicas of a third party on each shared store.
package fleet_test

import (
	"context"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/redisstore"
)

const pages = tp.PrefixMunger("/user/")

var key = macaroon.NewEncryptionKey()

// A database is a running server, and what a test can do to it.
type database struct {
	*testdb.Server
	url string
	// open returns a store with connections of its own, and a way to sever them.
	open         func() (store tp.Store, sever func())
	openKV       func() kv.Store
	expireFlows  func()
	listeners    func() int
	cutListeners func()
	operations   func() int // commands or transactions so far
}

var databases = []struct {
	name string
	// A durable server can be crashed and measured; a cheap one starts sooner.
	durable, cheap func(testing.TB) *testdb.Server
	on             func(testing.TB, *testdb.Server) database
}{
	{
		"redis",
		func(t testing.TB) *testdb.Server { return testdb.Redis(t, "appendonly yes", "appendfsync always") },
		func(t testing.TB) *testdb.Server { return testdb.Redis(t) },
		onRedis,
	},
	{"postgres", testdb.Postgres, testdb.Database, onPostgres},
}

func TestMain(m *testing.M) { testdb.Main(m) }

func eachSharedDatabase(t *testing.T, test func(*testing.T, database)) {
	t.Parallel()
	for _, db := range databases {
		t.Run(db.name, func(t *testing.T) {
			t.Parallel()
			test(t, db.on(t, db.cheap(t)))
		})
	}
}

func onRedis(t testing.TB, server *testdb.Server) database {
	ctx, admin := t.Context(), server.Client(t)
	return database{
		Server: server,
		url:    "redis://" + server.Addr,
		open: func() (tp.Store, func()) {
			client := server.Client(t)
			store := Must(redisstore.New(pages, client))
			t.Cleanup(func() { Check(store.Close()) })
			return store, func() { _ = client.Close() }
		},
		openKV:       func() kv.Store { return Must(redisstore.NewKV(server.Client(t))) },
		expireFlows:  func() { Check(admin.Del(ctx, admin.Keys(ctx, "tp:flow:[A-Z2-7]*").Val()...).Err()) },
		listeners:    func() int { return int(admin.PubSubNumSub(ctx, "tp:changed").Val()["tp:changed"]) },
		cutListeners: func() { Check(admin.ClientKillByFilter(ctx, "TYPE", "pubsub").Err()) },
		operations: func() int {
			return Must(strconv.Atoi(regexp.MustCompile(`total_commands_processed:(\d+)`).FindStringSubmatch(admin.Info(ctx, "stats").Val())[1]))
		},
	}
}

func onPostgres(t testing.TB, server *testdb.Server) database {
	admin := server.Pool(t)
	count := func(sql string) (n int) {
		Check(admin.QueryRow(t.Context(), sql).Scan(&n))
		return n
	}
	const listening = ` FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'`
	return database{
		Server: server,
		url:    server.URL(),
		open: func() (tp.Store, func()) {
			pool := Must(pgxpool.New(context.Background(), server.URL()+"&pool_max_conns=8"))
			store := Must(pgstore.New(t.Context(), pages, pool))
			sever := func() { Check(store.Close()); pool.Close() }
			t.Cleanup(sever)
			return store, sever
		},
		openKV: func() kv.Store {
			store := Must(pgstore.NewKV(t.Context(), server.Pool(t)))
			t.Cleanup(func() { Check(store.Close()) })
			return store
		},
		expireFlows:  func() { Must(admin.Exec(t.Context(), `UPDATE tp_flows SET expires_at = now()`)) },
		listeners:    func() int { return count(`SELECT count(*)` + listening) },
		cutListeners: func() { count(`SELECT count(pg_terminate_backend(pid))` + listening) },
		operations:   func() int { return count(`SELECT sum(xact_commit)::bigint FROM pg_stat_database`) },
	}
}

// A replica is one process of the third party, with its own store and listener.
type replica struct {
	*tp.TP
	http    *http.Server
	address string
	sever   func()
}

func startReplica(t testing.TB, db database, location string, wrap func(*tp.TP) http.Handler) *replica {
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))
	r := &replica{TP: &tp.TP{Location: location, Key: key}, address: listener.Addr().String()}
	if location == "" {
		r.Location = "http://" + r.address
	}
	r.Store, r.sever = db.open()
	r.http = &http.Server{Handler: wrap(r.TP)}
	r.http.RegisterOnShutdown(r.Drain)
	go func() { _ = r.http.Serve(listener) }()
	t.Cleanup(func() { _ = r.http.Close() })
	return r
}
