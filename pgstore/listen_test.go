package pgstore_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/pgstore"
)

// expectNotification relies on the timer hinting only at flows that are over.
func expectNotification(t *testing.T, store *pgstore.Store) {
	t.Helper()
	_, user, poll := Insert(t, store)
	ExpectHint(t, store, poll, func() { NoError(t, store.UpdateByUserSecret(t.Context(), user, &tp.StoreData{})) })
}

func cutListeners(pool *pgxpool.Pool) {
	Must(pool.Exec(context.Background(), `SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity
		WHERE datname = current_database() AND query LIKE 'LISTEN%'`))
}

func TestLostListenerIsReportedAndReplaced(t *testing.T) {
	t.Parallel()
	pool, failures := testdb.Database(t).Pool(t), new(Failures)
	store := newStore(t, nil, pool, pgstore.WithErrorHandler(failures.Add))
	Eventually(t, "the store listens", func() bool { return listeners(pool) == 1 })
	cutListeners(pool)
	failures.Await(t, "pgstore: listening", "terminating connection")
	Eventually(t, "the store listens again", func() bool { return listeners(pool) == 1 })
	expectNotification(t, store)
}

// A proxy passes on the server's messages, less its notifications, as a
// pooler may that the store cannot tell from the server.
type proxy struct {
	port    string
	dropped atomic.Int32
	// Connections made before the latest failover go silent.
	failovers atomic.Int32
	// A host that is gone is silent to new connections too.
	gone atomic.Bool
}

func startProxy(t *testing.T, address string) *proxy {
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	p := &proxy{port: fmt.Sprint(listener.Addr().(*net.TCPAddr).Port)}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			if server, err := net.Dial("tcp", address); err == nil {
				go p.relay(client, server, p.failovers.Load())
			}
		}
	}()
	return p
}

func (p *proxy) relay(client, server net.Conn, born int32) {
	defer func() { _ = client.Close() }()
	go func() { _, _ = io.Copy(server, client); _ = server.Close() }()
	for head := make([]byte, 5); ; {
		if _, err := io.ReadFull(server, head); err != nil {
			return
		}
		to := io.Writer(client)
		if head[0] == 'A' || born != p.failovers.Load() || p.gone.Load() {
			to = io.Discard
			p.dropped.Add(1)
		}
		_, _ = to.Write(head)
		_, _ = io.CopyN(to, server, int64(binary.BigEndian.Uint32(head[1:]))-4)
	}
}

func TestPoolerThatDropsNotifications(t *testing.T) {
	t.Parallel()
	server := testdb.Database(t)
	p := startProxy(t, server.Addr)
	pool := server.Pool(t, "port="+p.port)
	store := newStore(t, nil, pool)
	Eventually(t, "the store listens", func() bool { return listeners(pool) == 1 })
	_, user, poll := Insert(t, store)
	ExpectHint(t, store, poll, func() { NoError(t, store.UpdateByUserSecret(t.Context(), user, Decided)) })
	Eventually(t, "the notification was dropped", func() bool { return p.dropped.Load() == 1 })
}

func TestListenerOutlivesASilentFailover(t *testing.T) {
	Long(t) // it takes 30 s to give up on two silent connections
	t.Parallel()
	server := testdb.Database(t)
	p, direct := startProxy(t, server.Addr), server.Pool(t)
	store := newStore(t, nil, server.Pool(t, "port="+p.port, "pool_max_conns=1"))
	listener := func() int {
		return query[int](direct, `SELECT coalesce(max(pid), 0) FROM pg_stat_activity
			WHERE datname = current_database() AND query LIKE 'LISTEN%' AND state = 'idle'`)
	}
	Eventually(t, "the store listens", func() bool { return listener() != 0 })
	Insert(t, store) // leaves the pool's one connection idle
	old := listener()
	p.failovers.Add(1)
	Eventually(t, "it listens on a new connection", func() bool { pid := listener(); return pid != 0 && pid != old })
	Insert(t, store)
}
