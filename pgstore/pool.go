package pgstore

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp/internal/store/record"
)

var (
	errReadOnly = errors.New("the database is read-only, as a standby is, and the store needs the primary; " +
		"with several hosts, set target_session_attrs=read-write")
	errPooler    = errors.New("the connection goes through a pooler, where LISTEN would stay behind on a shared server connection")
	errElsewhere = errors.New("the connection reaches another server or database than the store's pool does")
)

// A peer is what is at the other end of a connection.
type peer struct {
	database string // names one database of one running server
	pooler   bool
}

// identify returns the connection's peer, or errReadOnly.
func identify(ctx context.Context, conn *pgx.Conn) (p peer, err error) {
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
	// A pooler has no one server process to name to its client, so it makes one up.
	p.pooler = process != int64(conn.PgConn().PID())
	return p, nil
}

func identifyPool(ctx context.Context, pool *pgxpool.Pool) (p peer, err error) {
	err = borrow(ctx, pool, func(conn *pgx.Conn) error {
		p, err = identify(ctx, conn)
		return err
	})
	if err != nil && !errors.Is(err, errReadOnly) {
		err = failure(err)
	}
	return p, err
}

// canHear returns nil if a listener on p is told of the changes made on writer.
func (p peer) canHear(writer peer) error {
	switch {
	case p.pooler:
		return errPooler
	case p.database != writer.database:
		return errElsewhere
	}
	return nil
}

// A database is the way to one table, and the work on it in the background.
type database struct {
	pool   *pgxpool.Pool
	writer peer // what the pool reached at the start
	config
	// mode is the pool's own, unless that prepares statements behind a pooler.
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

func (d *database) close() error {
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
	return s.listen, listener.canHear(s.writer)
}

// borrow lends one of the pool's connections. It closes one that turns out to be
// read-only, or else the pool would keep it on a demoted primary for its lifetime.
func borrow(ctx context.Context, pool *pgxpool.Pool, use func(*pgx.Conn) error) error {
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
	ctx, cancel := context.WithTimeout(ctx, record.Timeout)
	defer cancel()
	err = borrow(ctx, d.pool, func(conn *pgx.Conn) error {
		tag, err := conn.Exec(ctx, sql, append([]any{d.mode}, args...)...)
		rows = tag.RowsAffected()
		return err
	})
	return rows, err
}

// scan reads the one row of a statement.
func (d *database) scan(ctx context.Context, sql string, args []any, into ...any) error {
	ctx, cancel := context.WithTimeout(ctx, record.Timeout)
	defer cancel()
	return borrow(ctx, d.pool, func(conn *pgx.Conn) error {
		return conn.QueryRow(ctx, sql, append([]any{d.mode}, args...)...).Scan(into...)
	})
}

func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}
