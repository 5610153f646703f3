package pgstore

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/macfly-go/tp/internal/record"
	"github.com/macfly-go/tp/internal/wake"
)

const (
	// rereadBatch flows cost one query.
	rereadBatch = 1000

	sweepBatch      = 1000
	maxSweepBatches = 500
)

// listen is the store's [wake.Source] Listen.
func (s *Store) listen(ctx context.Context, subscribed func(), changed func(id string)) {
	// Taken from the pool for good, the connection has been through its hooks.
	// Without a deadline, the pool's check of a dead connection would never end.
	acquiring, cancel := context.WithTimeout(ctx, wake.IdleTimeout)
	defer cancel()
	pooled, err := s.pool.Acquire(acquiring)
	if err != nil {
		return
	}
	conn := pooled.Hijack()
	defer hangUp(conn)
	listen := func(ctx context.Context) error {
		_, err := conn.Exec(ctx, "LISTEN "+quote(s.table))
		return err
	}
	receive := func(ctx context.Context) error {
		// A pool with its own OnNotification gives no notification here.
		n, err := conn.WaitForNotification(ctx)
		if n != nil {
			changed(n.Payload)
		}
		return err
	}
	if err = withIdleTimeout(ctx, listen); err == nil {
		subscribed()
	}
	for err == nil {
		if err = withIdleTimeout(ctx, receive); errors.Is(err, context.DeadlineExceeded) {
			err = withIdleTimeout(ctx, listen) // as a ping; pg_stat_activity still shows what the connection is for
		}
	}
}

// hangUp closes a connection, and waits only briefly for a server that is silent.
func hangUp(conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx)
	select {
	case <-conn.PgConn().CleanupDone():
	case <-ctx.Done():
		_ = conn.PgConn().Conn().Close()
	}
}

func withIdleTimeout(ctx context.Context, step func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, wake.IdleTimeout)
	defer cancel()
	return step(ctx)
}

// pending is the store's [wake.Source] Pending.
func (s *Store) pending(ctx context.Context, ids []string) ([]string, error) {
	rows, err := s.pool.Query(ctx, s.sql.pending, ids)
	if err != nil {
		return nil, err
	}
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

// sweep deletes expired rows until ctx ends. It only frees space: every
// statement checks expiry itself.
func (s *Store) sweep(ctx context.Context) {
	ticker := time.NewTicker(min(max(s.lifetime, time.Second), time.Minute))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for range maxSweepBatches {
			if s.sweepOnce(ctx) < sweepBatch {
				break
			}
		}
	}
}

func (s *Store) sweepOnce(ctx context.Context) (deleted int64) {
	ctx, cancel := context.WithTimeout(ctx, record.Timeout)
	defer cancel()
	tag, _ := s.pool.Exec(ctx, s.sql.sweep, sweepBatch) // a failure leaves the rows for the next sweep
	return tag.RowsAffected()
}
