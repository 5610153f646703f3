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
			deleted, err := s.sweepOnce(ctx)
			if err != nil && ctx.Err() == nil {
				s.report(fmt.Errorf("sweeping expired flows: %w", err))
			}
			if deleted < sweepBatch {
				break
			}
		}
	}
}

func (s *Store) sweepOnce(ctx context.Context) (deleted int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, record.Timeout)
	defer cancel()
	return s.exec(ctx, s.sql.sweep, sweepBatch)
}
