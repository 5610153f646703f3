package tp

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"strconv"
	"time"

	"github.com/macfly-go/tp/internal/safetext"
)

const (
	minBackoff = 250 * time.Millisecond
	maxBackoff = time.Second

	// usualHold stays below the 30 s after which many proxies give up.
	usualHold = 25 * time.Second
	// holdAfterFault is short, in case it was the holding that a proxy refused.
	holdAfterFault = time.Second
	// hungAfter is how long an answer may be overdue before its poll is given up.
	hungAfter = 10 * time.Second
	// lastPollLead is how long before the deadline the last poll is made.
	lastPollLead = 250 * time.Millisecond
)

func defaultBackoff(last time.Duration) time.Duration {
	ceiling := min(max(2*last, minBackoff*6/5), maxBackoff)
	return ceiling - rand.N(ceiling/6)
}

// await polls an open exchange until it is done, or has failed, or ctx ends.
func (c *Client) await(ctx context.Context, x *exchange) error {
	left := timeLeft(ctx)
	lastPoll := time.Now().Add(left - min(left/10, lastPollLead))
	var backoff time.Duration
	for {
		started := time.Now()
		untilLast := lastPoll.Sub(started)
		hold := c.holdFor(x, untilLast)
		timeout := hold + hungAfter
		if untilLast > time.Second { // a hung poll must not crowd out the last one
			timeout = min(timeout, untilLast)
		}
		retryAfter, fault, err := c.poll(ctx, x, hold, timeout)
		if err != nil || x.done() {
			return err
		}

		backoff = c.backoff(backoff)
		pause := max(backoff-time.Since(started), retryAfter)
		if untilLast > 0 {
			pause = min(pause, time.Until(lastPoll))
		} else {
			pause = math.MaxInt64 // that was the last poll
		}
		if fault != nil && untilLast > 0 && pause > patience {
			return fault
		}
		if err := sleep(ctx, pause); err != nil {
			if fault != nil {
				// Not wrapped: a passing 502 is no refusal.
				return fmt.Errorf("%w; the last poll failed: %s", err, fault.Error())
			}
			return fmt.Errorf("no decision yet: %w", err)
		}
	}
}

// holdFor returns how long to ask for a poll to be held, in whole seconds, such
// that the answer comes within limit and before the HTTP client's own timeouts.
func (c *Client) holdFor(x *exchange, limit time.Duration) time.Duration {
	if c.http.Timeout > 0 {
		limit = min(limit, c.http.Timeout)
	}
	if t, ok := c.http.Transport.(*http.Transport); ok && t.ResponseHeaderTimeout > 0 {
		limit = min(limit, t.ResponseHeaderTimeout)
	}
	hold := usualHold
	if !x.failingSince.IsZero() {
		hold = holdAfterFault
	}
	return max(min(hold, limit-min(limit/10, time.Second)), 0).Truncate(time.Second)
}

// poll asks once for the result of an open exchange. A fault is a failure to
// bear with; it becomes err when faults have outlasted patience. The exchange
// stays open unless the third party has given its last word.
func (c *Client) poll(ctx context.Context, x *exchange, hold, timeout time.Duration) (retryAfter time.Duration, fault, err error) {
	header := http.Header{headerIdempotencyKey: {x.idempotencyKey}}
	if hold > 0 {
		header.Set(headerPrefer, "wait="+strconv.Itoa(int(hold/time.Second)))
	}
	r, err := c.send(ctx, x.location, request{method: http.MethodGet, url: x.pollURL, header: header, timeout: timeout})
	switch {
	case err != nil && ctx.Err() != nil:
		return 0, nil, fmt.Errorf("no decision yet: %w", ctx.Err())
	case errors.As(err, new(networkError)):
		fault = safetext.Error(err, c.secrets(x)...)
	case err != nil:
		err = safetext.Error(err, c.secrets(x)...)
		x.reset()
		return 0, nil, err
	case r.status == http.StatusAccepted:
		x.failingSince = time.Time{}
		retryAfter, _ = r.retryAfter()
		return retryAfter, nil, nil
	case r.status == http.StatusRequestTimeout, r.status == http.StatusTooManyRequests, r.status/100 == 5:
		retryAfter, _ = r.retryAfter()
		fault = r.refusal(c.secrets(x))
	default:
		return 0, nil, c.conclude(x, r)
	}

	if x.failingSince.IsZero() {
		x.failingSince = time.Now()
	}
	if time.Since(x.failingSince) >= patience {
		return 0, nil, fmt.Errorf("polls have failed for %v: %w", patience, fault)
	}
	return retryAfter, fault, nil
}

// conclude takes in the answer that ends a flow.
func (c *Client) conclude(x *exchange, r *reply) (err error) {
	switch {
	case !r.succeeded() || r.Error != "":
		err = r.refusal(c.secrets(x))
	case r.Discharge == "":
		err = fmt.Errorf("its answer to a poll (HTTP %d) is not JSON with a discharge or an error", r.status)
	default:
		err = c.takeDischarge(x, r)
	}
	if err != nil {
		x.reset()
	}
	return err
}

// timeLeft returns the time until ctx's deadline, or a century if it has none.
func timeLeft(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return time.Until(deadline)
	}
	return 100 * 365 * 24 * time.Hour
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
