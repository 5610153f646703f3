package exchange

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"time"
)

const (
	minBackoff = 250 * time.Millisecond
	maxBackoff = time.Second

	// usualHold stays below the 30 s after which many proxies give up.
	usualHold = 25 * time.Second
	// holdAfterFailure is short, in case a proxy failed the last poll because it was held.
	holdAfterFailure = time.Second
	// answerTimeout is how long an answer may be overdue before its poll is given up.
	answerTimeout = 10 * time.Second
	// lastPollLead is how long before the deadline the last poll is made.
	lastPollLead = 250 * time.Millisecond
	// maxRetryAfter caps the Retry-After that is remembered for later waits.
	maxRetryAfter = time.Hour
)

// DefaultBackoff runs from minBackoff to maxBackoff, with jitter.
func DefaultBackoff(last time.Duration) time.Duration {
	ceiling := min(max(2*last, minBackoff*6/5), maxBackoff)
	return ceiling - rand.N(ceiling/6)
}

// Await polls an open exchange until it is done, or has failed, or ctx ends.
// After an outage, or the end of ctx, it is still open.
func (c *Client) Await(ctx context.Context, x *Exchange) error {
	f, left := x.Flow, timeLeft(ctx)
	lastPoll := time.Now().Add(left - min(left/10, lastPollLead))
	waitingSince := time.Now().Add(-f.waited)
	var failingSince time.Time
	defer func() { f.waited = cmp.Or(failingSince, time.Now()).Sub(waitingSince) }()

	var backoff time.Duration
	var transient error
	for pause := min(time.Until(f.pollAfter), time.Until(lastPoll)); ; {
		if err := sleep(ctx, pause); err != nil {
			return undecided(err, transient)
		}
		started := time.Now()
		untilLast := lastPoll.Sub(started)
		hold := c.chooseHold(f, transient != nil, untilLast)
		timeout := hold + answerTimeout
		if untilLast > time.Second { // a hung poll must not crowd out the last one
			timeout = min(timeout, untilLast)
		}
		var retryAfter time.Duration
		var err error
		if retryAfter, transient, err = c.poll(ctx, x, hold, timeout); err != nil || x.Done() {
			return err
		}

		backoff = c.Backoff(backoff)
		pause = min(max(backoff-time.Since(started), retryAfter), time.Until(lastPoll))
		if transient == nil {
			failingSince = time.Time{}
		} else {
			failingSince = cmp.Or(failingSince, time.Now())
			// Tolerate an outage for as long as we had already waited, since giving up loses that wait.
			limit := max(maxOutage, failingSince.Sub(waitingSince))
			if time.Since(failingSince) >= limit {
				return fmt.Errorf("polls have failed for %v: %w", limit.Round(time.Second), transient)
			}
			if min(pause, retryAfter) > limit {
				return transient
			}
		}
		if untilLast <= 0 {
			pause = math.MaxInt64 // that was the last poll
		}
	}
}

// ErrLastPollFailed is in the error of a wait that ended during an outage.
var ErrLastPollFailed = errors.New("the last poll failed")

// undecided returns the error of a wait that ended, perhaps during an outage.
func undecided(ended, transient error) error {
	switch {
	case transient == nil:
		return fmt.Errorf("no decision yet: %w", ended)
	case Unreachable(transient):
		return fmt.Errorf("%w; %w: %w", ended, ErrLastPollFailed, transient)
	}
	// Not wrapped: a temporary 429 or 502 is not the flow's answer.
	return fmt.Errorf("%w; %w: %s", ended, ErrLastPollFailed, transient.Error())
}

// chooseHold returns a hold in whole seconds, such that the answer comes within
// limit and before the HTTP client's own timeouts.
func (c *Client) chooseHold(f *Flow, failing bool, limit time.Duration) time.Duration {
	hold := usualHold
	if failing {
		hold = holdAfterFailure
	}
	if f.HoldWasCut {
		hold = min(hold, f.MaxHold)
	}
	if c.HTTP.Timeout > 0 {
		limit = min(limit, c.HTTP.Timeout)
	}
	if t, ok := c.HTTP.Transport.(*http.Transport); ok && t.ResponseHeaderTimeout > 0 {
		limit = min(limit, t.ResponseHeaderTimeout)
	}
	return max(min(hold, limit-min(limit/10, time.Second)), 0).Truncate(time.Second)
}

// noteCut shortens the flow's holds after a held poll has failed. The first time, they become half as long
// as that poll lasted. The second time, polls are no longer held.
func (f *Flow) noteCut(hold, lasted time.Duration) {
	switch {
	case hold == 0 || lasted < minCut:
	case f.HoldWasCut:
		f.MaxHold = 0
	default:
		f.HoldWasCut, f.MaxHold = true, (min(hold, lasted) / 2).Truncate(time.Second)
	}
}

// PollOnce polls an open exchange once, without a hold. A transient failure is not an error.
func (c *Client) PollOnce(ctx context.Context, x *Exchange) error {
	_, _, err := c.poll(ctx, x, 0, answerTimeout)
	return err
}

// Throttle is called before each new wait on an open flow. It applies the backoff across waits, so that
// many short calls do not poll too fast.
func (c *Client) Throttle(ctx context.Context, x *Exchange) error {
	f := x.Flow
	if wait := time.Until(f.nextWaitAt); wait > 0 && sleep(ctx, wait) != nil {
		return undecided(ctx.Err(), nil)
	}
	f.throttle = c.Backoff(f.throttle)
	f.nextWaitAt = time.Now().Add(f.throttle)
	return nil
}

// PollIfAllowed is PollOnce, unless the third party has asked not to be polled yet.
func (c *Client) PollIfAllowed(ctx context.Context, x *Exchange) error {
	if time.Now().Before(x.Flow.pollAfter) {
		return nil
	}
	return c.PollOnce(ctx, x)
}

// poll makes one poll. A transient failure is worth retrying. Any other error ends the flow, unless it is
// only that ctx has ended.
func (c *Client) poll(ctx context.Context, x *Exchange, hold, timeout time.Duration) (retryAfter time.Duration, transient, err error) {
	f, started := x.Flow, time.Now()
	r, err := c.send(ctx, x, request{method: http.MethodGet, url: f.PollURL, key: f.IdempotencyKey, hold: hold, timeout: timeout})
	switch {
	case err != nil && ctx.Err() != nil:
		return 0, nil, undecided(ctx.Err(), nil)
	case Unreachable(err):
		f.noteCut(hold, time.Since(started))
		return 0, err, nil
	case err != nil && isStrict(ctx):
		return 0, c.Redact(x, err), nil
	case err != nil:
		defer c.Abandon(ctx, x)
		return 0, nil, c.Redact(x, err)
	case r.status == http.StatusRequestTimeout, r.status/100 == 5:
		f.noteCut(hold, time.Since(started))
		transient = c.refusal(x, r)
	case r.status == http.StatusTooManyRequests:
		transient = c.refusal(x, r)
	case r.status == http.StatusAccepted:
	case isStrict(ctx) && !r.endsFlow():
		transient = fmt.Errorf("the answer to a poll is not a decision: %s", c.refusal(x, r).Error()) // not wrapped, since it is no refusal
	default:
		return 0, nil, c.finishFlow(ctx, x, r)
	}
	retryAfter, _ = r.retryAfter()
	f.pollAfter = time.Now().Add(min(retryAfter, maxRetryAfter))
	return retryAfter, transient, nil
}

// finishFlow handles the answer that ends a flow.
func (c *Client) finishFlow(ctx context.Context, x *Exchange, r *reply) (err error) {
	switch {
	case !r.succeeded() || r.Error != "":
		err = c.refusal(x, r)
	case r.Discharge == "":
		err = fmt.Errorf("its answer to a poll (HTTP %d) is not JSON with a discharge or an error", r.status)
	default:
		err = c.takeDischarge(x, r)
	}
	if r.endsFlow() {
		x.Flow = nil
	} else { // a proxy may have sent this, and the flow may still be open
		c.Abandon(ctx, x)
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
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
