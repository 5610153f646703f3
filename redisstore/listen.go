package redisstore

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp/internal/store/wake"
)

// rereadBatch is small because each flow in it costs Redis a command.
const rereadBatch = 100

// listen is the store's [wake.Source] Listen.
func (s *Store) listen(ctx context.Context, subscribed func(), changed func(id string)) error {
	sub := s.client.Subscribe(ctx, s.channel())
	defer func() { _ = sub.Close() }()
	defer context.AfterFunc(ctx, func() { _ = sub.Close() })() // a read does not watch ctx

	for pinged := false; ; {
		message, err := sub.ReceiveTimeout(ctx, wake.IdleTimeout)
		if errors.Is(err, os.ErrDeadlineExceeded) && !pinged {
			pinged, err = true, sub.Ping(ctx)
		} else {
			pinged = false
		}
		if err != nil {
			return fmt.Errorf("SUBSCRIBE %s: %w", s.channel(), err)
		}
		switch message := message.(type) {
		case *redis.Subscription:
			subscribed()
		case *redis.Message:
			changed(message.Payload)
		}
	}
}

// pending is the store's [wake.Source] Pending.
func (s *Store) pending(ctx context.Context, ids []string) ([]string, error) {
	pipe := s.client.Pipeline()
	statuses := make([]*redis.StringCmd, len(ids))
	for i, id := range ids {
		statuses[i] = pipe.HGet(ctx, s.key(id), "status")
	}
	_, _ = pipe.Exec(ctx) // each command has its own error
	var pending []string
	var failures []error
	for i, status := range statuses {
		if err := status.Err(); err != nil && !errors.Is(err, redis.Nil) {
			// A flow on a shard that is down counts as still pending.
			pending, failures = append(pending, ids[i]), append(failures, err)
		} else if status.Val() == "0" {
			pending = append(pending, ids[i])
		}
	}
	if len(failures) == len(ids) {
		return nil, failures[0]
	}
	if len(failures) > 0 && !errors.Is(ctx.Err(), context.Canceled) {
		s.report(fmt.Errorf("re-reading the flows of %d held polls: %w", len(failures), failures[0]))
	}
	return pending, nil
}
