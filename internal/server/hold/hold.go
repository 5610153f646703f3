// Package hold keeps a poll waiting until its flow is decided.
package hold

import (
	"cmp"
	"context"
	"math"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/macfly-go/tp/internal/wire"
)

const defaultMaxWait = 25 * time.Second

// Polls are the held polls of one server. The zero value is ready.
type Polls struct {
	made, closed sync.Once
	drain        chan struct{}
}

// Until calls try at once, and again whenever hints signals a change. It stops when try returns true,
// the limit passes, ctx ends or Drain is called.
func (p *Polls) Until(ctx context.Context, limit time.Duration, hints <-chan struct{}, try func() bool) {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	for ctx.Err() == nil && !try() { // do not collect a result for a client that has left
		select {
		case <-hints:
		case <-ctx.Done():
		case <-timer.C:
			return
		case <-p.drained():
			return
		}
	}
}

// Drain ends all current and future waits.
func (p *Polls) Drain() { p.closed.Do(func() { close(p.drained()) }) }

func (p *Polls) drained() chan struct{} {
	p.made.Do(func() { p.drain = make(chan struct{}) })
	return p.drain
}

// Time returns how long a poll may wait and still have time to send its answer.
func Time(r *http.Request, maxWait time.Duration) time.Duration {
	wait := min(preferredWait(r.Header[wire.HeaderPrefer]), cmp.Or(maxWait, defaultMaxWait))
	if wait <= 0 {
		return 0
	}
	return min(wait, timeToAnswer(r.Context()))
}

// timeToAnswer returns the time until the server or the request's deadline
// would cut a response off, less a margin for writing it.
func timeToAnswer(ctx context.Context) time.Duration {
	limit := time.Duration(math.MaxInt64)
	if server, ok := ctx.Value(http.ServerContextKey).(*http.Server); ok && server.WriteTimeout > 0 {
		limit = server.WriteTimeout
	}
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline))
	}
	return limit - min(limit/4, time.Second)
}

// preferredWait reads the wait preference of RFC 7240. The first one counts.
func preferredWait(headers []string) time.Duration {
	for _, header := range headers {
		for preference := range strings.SplitSeq(header, ",") {
			preference, _, _ = strings.Cut(preference, ";")
			name, value, _ := strings.Cut(preference, "=")
			if !strings.EqualFold(strings.TrimSpace(name), "wait") {
				continue
			}
			wait, _ := wire.ParseSeconds(strings.Trim(value, " \t\""))
			return wait
		}
	}
	return 0
}
