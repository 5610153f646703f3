package pgstore_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/storetest"
)

const serverConnections = 3

// leftBehind counts the channels and prepared statements of all the pooler's
// server connections. Open transactions have one each.
func leftBehind(t *testing.T, pooler *testdb.Server) (count int) {
	ctx, pool := t.Context(), pooler.Pool(t, "default_query_exec_mode=simple_protocol")
	for range serverConnections {
		tx := Must(pool.Begin(ctx))
		defer func() { Check(tx.Rollback(ctx)) }()
		var n int
		Check(tx.QueryRow(ctx, `SELECT (SELECT count(*) FROM pg_listening_channels()) + (SELECT count(*) FROM pg_prepared_statements)`).Scan(&n))
		count += n
	}
	return count
}

// announcing says when a poll has found its flow undecided.
type announcing struct {
	*pgstore.Store
	waiting chan<- string
}

func (a announcing) Collect(ctx context.Context, pollSecret, key string) (*tp.StoreData, bool, error) {
	data, again, err := a.Store.Collect(ctx, pollSecret, key)
	if data == nil && err == nil {
		a.waiting <- pollSecret
	}
	return data, again, err
}

func TestFlowsThroughPgBouncer(t *testing.T) {
	t.Parallel()
	const flows = 100
	pooler, failures := testdb.Database(t).PgBouncer(t, serverConnections), new(Failures)
	key, waiting := macaroon.NewEncryptionKey(), make(chan string, 10*flows)
	holder := &tp.TP{Key: key, Store: announcing{newStore(t, nil, pooler.Pool(t), pgstore.WithErrorHandler(failures.Add)), waiting}}
	front := httptest.NewServer(holder.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { holder.RespondPoll(w, r) }), nil))
	defer front.Close()
	holder.Location = front.URL
	decider := &tp.TP{Key: key, Location: front.URL, Store: newStore(t, nil, pooler.Pool(t))}

	var clients sync.WaitGroup
	for range flows {
		clients.Go(func() {
			header, err := tp.NewClient(FirstParty).FetchDischargeTokens(t.Context(), Token(Caveat(key, front.URL)))
			if err != nil || Verify(header) != nil {
				t.Errorf("a flow did not finish: %v", err)
				waiting <- ""
			}
		})
	}
	for range flows {
		if err := decider.DischargePoll(t.Context(), <-waiting); err != nil {
			t.Error(err)
			front.CloseClientConnections()
			t.FailNow()
		}
	}
	clients.Wait()
	Equal(t, "polls that were woken for nothing", len(waiting), 0)
	Equal(t, "left behind", leftBehind(t, pooler), 0)
	failures.Await(t, "pooler", "WithListenPool")
	Equal(t, "reports", len(failures.Texts()), 1)
}

func TestSuiteThroughPgBouncer(t *testing.T) {
	Long(t) // each of its held polls waits for the timer
	t.Parallel()
	pooler := testdb.Database(t).PgBouncer(t, serverConnections)
	pool := pooler.Pool(t)
	storetest.Run(t, func(t *testing.T, m tp.UserSecretMunger, lifetime time.Duration) tp.Store {
		return newStore(t, m, pool, pgstore.WithLifetime(lifetime))
	})
	Equal(t, "left behind", leftBehind(t, pooler), 0)
}

func TestListenPool(t *testing.T) {
	t.Parallel()
	server := testdb.Database(t)
	pooler, direct := server.PgBouncer(t, serverConnections), server.Pool(t)
	store := newStore(t, nil, pooler.Pool(t), pgstore.WithListenPool(direct), pgstore.WithErrorHandler(func(err error) { t.Error(err) }))
	Eventually(t, "the store listens", func() bool { return listeners(direct) == 1 })
	expectNotification(t, store)
	Equal(t, "left behind", leftBehind(t, pooler), 0)

	for says, listenPool := range map[string]*pgxpool.Pool{
		"through a pooler":           pooler.Pool(t),
		"another server or database": server.Pool(t, "dbname=postgres"),
		"does not exist":             server.Pool(t, "dbname=misspelt"),
		"read-only":                  server.Pool(t, "default_transaction_read_only=on"),
	} {
		_, err := pgstore.New(t.Context(), nil, pooler.Pool(t), pgstore.WithListenPool(listenPool))
		ErrorHas(t, err, "WithListenPool", says)
	}
}

func TestListenerThatIsMovedToAPooler(t *testing.T) {
	t.Parallel()
	server, failures := testdb.Database(t), new(Failures)
	pooler, admin := server.PgBouncer(t, serverConnections), server.Pool(t)
	direct, moveTo := movablePool(t, server)
	newStore(t, nil, admin, pgstore.WithListenPool(direct), pgstore.WithErrorHandler(failures.Add))
	Eventually(t, "the store listens", func() bool { return listeners(admin) == 1 })
	moveTo(pooler)
	cutListeners(admin)
	failures.Await(t, "listening", "through a pooler")
}

// movablePool returns a pool whose address can come to mean another server, as a
// name in the DNS can.
func movablePool(t *testing.T, server *testdb.Server) (pool *pgxpool.Pool, moveTo func(*testdb.Server)) {
	var mu sync.Mutex
	config := Must(pgxpool.ParseConfig(server.URL()))
	config.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		mu.Lock()
		defer mu.Unlock()
		c.Port = uint16(server.Port)
		return nil
	}
	pool = Must(pgxpool.NewWithConfig(t.Context(), config))
	t.Cleanup(pool.Close)
	return pool, func(to *testdb.Server) {
		mu.Lock()
		server = to
		mu.Unlock()
		pool.Reset()
	}
}
