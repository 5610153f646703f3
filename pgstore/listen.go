package pgstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/macfly-go/tp/internal/store/wake"
)

const (
	// rereadBatch is how many flows one query re-reads.
	rereadBatch = 1000

	// followInterval is how often the listener checks which server the pool reaches.
	followInterval = 5 * time.Second
)

// A listenFunc is a [wake.Source] Listen.
type listenFunc func(ctx context.Context, subscribed func(), changed func(id string)) error

// doNotListen is used behind a pooler. It reports once that polls depend on re-reading.
func (s *Store) doNotListen(ctx context.Context, _ func(), _ func(string)) error {
	s.report(fmt.Errorf("held polls are re-read each second, because there is no WithListenPool: %w", errPooler))
	<-ctx.Done()
	return nil
}

// listen listens for as long as its connection and the pool reach the same database.
func (s *Store) listen(ctx context.Context, subscribed func(), changed func(id string)) error {
	conn, listener, err := s.connectListener(ctx)
	if err != nil {
		return err
	}
	defer closeConn(conn)

	var following sync.WaitGroup
	defer following.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	following.Go(func() { stop(s.awaitSwitchover(ctx, listener)) })

	err = s.receive(ctx, conn, subscribed, changed)
	return cmp.Or(context.Cause(ctx), err)
}

// connectListener takes a connection out of a pool, rather than dialling one, so that
// the pool's hooks apply to it.
func (s *Store) connectListener(ctx context.Context) (conn *pgx.Conn, listener endpoint, err error) {
	// Without a deadline, a pool's check of a dead connection would never end.
	ctx, cancel := context.WithTimeout(ctx, wake.IdleTimeout)
	defer cancel()
	writer, err := identifyPool(ctx, s.pool)
	if err != nil {
		return nil, endpoint{}, err
	}
	pooled, err := cmp.Or(s.listenPool, s.pool).Acquire(ctx)
	if err != nil {
		return nil, endpoint{}, err
	}
	conn = pooled.Hijack()
	if listener, err = identify(ctx, conn); err == nil {
		err = listener.canListenTo(writer)
	}
	if err != nil {
		closeConn(conn)
		return nil, endpoint{}, err
	}
	return conn, listener, nil
}

// awaitSwitchover returns when the pool and the listener reach different servers, or ctx
// ends. A demoted primary can keep the listener connected, but sends it no notifications.
func (s *Store) awaitSwitchover(ctx context.Context, listener endpoint) error {
	ticks := time.Tick(followInterval)
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
		}
		asking, cancel := context.WithTimeout(ctx, wake.IdleTimeout)
		writer, err := identifyPool(asking, s.pool)
		cancel()
		if err == nil {
			err = listener.canListenTo(writer)
		}
		// Any other error, such as a busy pool's, does not mean that the pool has moved.
		if errors.Is(err, errOtherDatabase) || errors.Is(err, errReadOnly) {
			return err
		}
	}
}

func (s *Store) receive(ctx context.Context, conn *pgx.Conn, subscribed func(), changed func(id string)) error {
	listen := func(ctx context.Context) error {
		_, err := conn.Exec(ctx, "LISTEN "+quote(s.table))
		return err
	}
	next := func(ctx context.Context) error {
		// A pool with its own OnNotification gives no notification here.
		n, err := conn.WaitForNotification(ctx)
		if n != nil {
			changed(n.Payload)
		}
		return err
	}
	err := withIdleTimeout(ctx, listen)
	if err == nil {
		subscribed()
	}
	for err == nil {
		if err = withIdleTimeout(ctx, next); errors.Is(err, context.DeadlineExceeded) {
			err = withIdleTimeout(ctx, listen) // as a ping; pg_stat_activity still shows what the connection is for
		}
	}
	return fmt.Errorf("LISTEN: %w", err)
}

// closeConn closes a connection, and waits only briefly for a server that is silent.
func closeConn(conn *pgx.Conn) {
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
func (s *Store) pending(ctx context.Context, ids []string) (pending []string, err error) {
	err = s.scan(ctx, s.sql.pending, []any{ids}, &pending)
	return pending, err
}
