package pgstore

import (
	"context"
	"fmt"
	"time"
)

const (
	sweepBatch      = 1000
	maxSweepBatches = 500
)

// startSweeping deletes, in the background, the expired rows that meet an SQL
// condition. That only frees space. The context that it returns ends at close.
func (d *database) startSweeping(what, condition string) context.Context {
	sql := `DELETE FROM ` + quote(d.table) + ` WHERE ctid = ANY(ARRAY(
		SELECT ctid FROM ` + quote(d.table) + ` WHERE expires_at <= now() AND ` + condition + `
		ORDER BY expires_at LIMIT $1 FOR UPDATE SKIP LOCKED)) AND expires_at <= now() AND ` + condition
	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	d.background.Go(func() { d.sweep(ctx, what, sql) })
	return ctx
}

func (d *database) sweep(ctx context.Context, what, sql string) {
	ticks := time.Tick(min(max(d.lifetime, time.Second), time.Minute))
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		for range maxSweepBatches {
			deleted, err := d.exec(ctx, sql, sweepBatch)
			if err != nil && ctx.Err() == nil {
				d.report(fmt.Errorf("sweeping expired %s: %w", what, err))
			}
			if deleted < sweepBatch {
				break
			}
		}
	}
}
