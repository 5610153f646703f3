package pgstore

import (
	"context"
	"fmt"
	"time"

	"github.com/macfly-go/tp/internal/store/record"
)

const (
	sweepBatch      = 1000
	maxSweepBatches = 500
)

// sweep deletes expired rows until ctx ends. It only frees space. The statement
// takes the size of a batch.
func (d *database) sweep(ctx context.Context, what, sql string) {
	ticker := time.NewTicker(min(max(d.lifetime, time.Second), time.Minute))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for range maxSweepBatches {
			deleted, err := d.sweepOnce(ctx, sql)
			if err != nil && ctx.Err() == nil {
				d.report(fmt.Errorf("sweeping expired %s: %w", what, err))
			}
			if deleted < sweepBatch {
				break
			}
		}
	}
}

func (d *database) sweepOnce(ctx context.Context, sql string) (deleted int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, record.Timeout)
	defer cancel()
	return d.exec(ctx, sql, sweepBatch)
}
