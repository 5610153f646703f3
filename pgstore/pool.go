package pgstore

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp/internal/server/flow"
)

var (
	errReadOnly = errors.New("the database is read-only, as a standby is, and the store needs the primary; " +
		"with several hosts, set target_session_attrs=read-write")
	errPooler        = errors.New("the connection goes through a pooler, where LISTEN would stay behind on a shared server connection")
	errOtherDatabase = errors.New("the connection reaches another server or database than the store's pool does")
)

// An endpoint describes what a connection reaches.
type endpoint struct {
	database string // names one database of one running server
	pooler   bool
}

// identify returns the connection's endpoint, or errReadOnly.
func identify(ctx context.Context, conn *pgx.Conn) (p endpoint, err error) {
	const sql = `SELECT extract(epoch FROM pg_postmaster_start_time()) || ' ' || current_database(),
		pg_backend_pid(), current_setting('transaction_read_only')::boolean`
	var process int64
	var readOnly bool
	if err := conn.QueryRow(ctx, sql, pgx.QueryExecModeExec).Scan(&p.database, &process, &readOnly); err != nil {
		return p, err
	}
	if readOnly {
		return p, errReadOnly
	}
	// A pooler gives its client a made-up process ID, which differs from the server's.
	p.pooler = process != int64(conn.PgConn().PID())
	return p, nil
}

func identifyPool(ctx context.Context, pool *pgxpool.Pool) (p endpoint, err error) {
	err = withConn(ctx, pool, func(conn *pgx.Conn) error {
		p, err = identify(ctx, conn)
		return err
	})
	if err != nil && !errors.Is(err, errReadOnly) {
		err = failure(err)
	}
	return p, err
}

// canListenTo returns nil if a listener on p is told of the changes made on writer.
func (p endpoint) canListenTo(writer endpoint) error {
	switch {
	case p.pooler:
		return errPooler
	case p.database != writer.database:
		return errOtherDatabase
	}
	return nil
}

// A database is what Store, Ledger and KV share: a pool, one table, and background work.
type database struct {
	pool   *pgxpool.Pool
	writer endpoint // what the pool reached at the start
	config
	// mode is how statements are sent. Behind a pooler, none may be prepared.
	mode pgx.QueryExecMode

	stop       context.CancelFunc
	background sync.WaitGroup
}

// open refuses a pool that cannot write, and creates the table if there is none.
func (d *database) open(ctx context.Context, pool *pgxpool.Pool, s schema, opts []Option) (err error) {
	if d.config, err = newConfig(opts, s.suffix); err != nil {
		return err
	}
	if pool == nil {
		return errors.New("pgstore: the pool is nil")
	}
	if d.writer, err = identifyPool(ctx, pool); err != nil {
		return fmt.Errorf("pgstore: %w", err)
	}
	d.pool, d.mode = pool, pool.Config().ConnConfig.DefaultQueryExecMode
	if d.writer.pooler && d.mode != pgx.QueryExecModeSimpleProtocol {
		d.mode = pgx.QueryExecModeExec // leaves nothing prepared on a server connection
	}
	if err := d.ensureSchema(ctx, s); err != nil {
		return fmt.Errorf("pgstore: table %q: %w", d.table, err)
	}
	return nil
}

// Close ends the background work, and a [Store]'s LISTEN connection. It leaves the pools open.
func (d *database) Close() error {
	d.stop()
	d.background.Wait()
	return nil
}

func (d *database) report(err error) {
	if d.onError != nil && *d.onError != nil {
		(*d.onError)(fmt.Errorf("pgstore: %w", err))
	}
}

// chooseListener returns the way of listening that suits the store's pools.
func (s *Store) chooseListener(ctx context.Context) (listenFunc, error) {
	if s.listenPool == nil {
		if s.writer.pooler {
			return s.doNotListen, nil
		}
		return s.listen, nil
	}
	listener, err := identifyPool(ctx, s.listenPool)
	if err != nil {
		return nil, err
	}
	return s.listen, listener.canListenTo(s.writer)
}

// withConn calls use with one of the pool's connections. It closes a connection that turns
// out to be read-only, so that the pool does not go on using a demoted primary.
func withConn(ctx context.Context, pool *pgxpool.Pool, use func(*pgx.Conn) error) error {
	return pool.AcquireFunc(ctx, func(pooled *pgxpool.Conn) error {
		const readOnlyTransaction = "25006"
		err := use(pooled.Conn())
		if errors.Is(err, errReadOnly) || sqlState(err) == readOnlyTransaction {
			_ = pooled.Conn().Close(ctx)
		}
		return err
	})
}

func (d *database) exec(ctx context.Context, sql string, args ...any) (rows int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, flow.StoreTimeout)
	defer cancel()
	err = withConn(ctx, d.pool, func(conn *pgx.Conn) error {
		tag, err := conn.Exec(ctx, sql, append([]any{d.mode}, args...)...)
		rows = tag.RowsAffected()
		return err
	})
	return rows, err
}

// scan reads the one row of a statement.
func (d *database) scan(ctx context.Context, sql string, args []any, into ...any) error {
	ctx, cancel := context.WithTimeout(ctx, flow.StoreTimeout)
	defer cancel()
	return withConn(ctx, d.pool, func(conn *pgx.Conn) error {
		return conn.QueryRow(ctx, sql, append([]any{d.mode}, args...)...).Scan(into...)
	})
}

func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}
