// Package fetch finds the tickets of a header that lack a discharge, and runs their exchanges. It orders
// them so that a person is prompted as few times as possible.
package fetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/macfly-go/tp/internal/client/exchange"
)

// Why a page was not shown.
var (
	ErrNoCallback    = errors.New("missing user-url callback")
	ErrCallback      = errors.New("user-url callback")
	ErrPromptSkipped = errors.New("it needs a person")
)

// A page that has waited this long to be shown may have expired, or been decided.
const stalePageAfter = time.Minute

// A Client is the settings behind a tp.Client.
type Client struct {
	exchange.Client
	Ignored     []string
	ShowUserURL func(context.Context, string) error
	OptionErr   error
}

// Fetch returns the header with the discharges that it could obtain. It withdraws
// the flows that it gives up on.
func (c *Client) Fetch(ctx context.Context, tokenHeader string) (string, error) {
	b, err := c.newBatch(tokenHeader)
	if err != nil {
		return tokenHeader, err
	}
	f := c.NewFetcher()
	for _, t := range b.tickets {
		t.turn = f.Enqueue(t.Location)
	}
	err = c.inParallel(b.tickets, func(t *ticket) error {
		defer c.Abandon(ctx, &t.Exchange) // last, so that no other ticket waits for it
		defer t.turn.Leave()
		return f.Obtain(ctx, &t.Exchange, t.turn, func() bool { return true })
	})
	return b.String(), err
}

// A Fetcher runs exchanges concurrently, under shared limits.
type Fetcher struct {
	*Client
	// FinishInits completes an init request in flight, even if its context ends.
	FinishInits bool

	inits   *semaphore.Weighted // init requests in flight
	prompts *semaphore.Weighted // pages being shown: one at a time

	useQueues bool // ordering tickets helps only if there is a cookie jar
	mu        sync.Mutex
	queues    map[string]*queue // by thirdPartyKey
}

// NewFetcher returns a fetcher with limits of its own.
func (c *Client) NewFetcher() *Fetcher {
	return &Fetcher{
		Client: c, inits: semaphore.NewWeighted(exchange.MaxParallelInits), prompts: semaphore.NewWeighted(1),
		useQueues: c.HTTP.Jar != nil, queues: map[string]*queue{},
	}
}

// Obtain runs a new or open exchange to its end. A new one first waits for its turn.
func (f *Fetcher) Obtain(ctx context.Context, x *exchange.Exchange, turn *Turn, mayPrompt func() bool) error {
	if x.Open() {
		turn.setOneByOne()
	} else if err := turn.wait(ctx); err != nil {
		return err
	} else if err := f.start(ctx, x, turn); !x.Open() {
		return err
	}
	if x.Interactive() {
		return f.visit(ctx, x, turn, mayPrompt)
	}
	return f.Await(ctx, x)
}

// visit shows x's page once, and waits for the decision. No other page is shown until turn.Leave.
func (f *Fetcher) visit(ctx context.Context, x *exchange.Exchange, turn *Turn, mayPrompt func() bool) error {
	switch {
	case f.ShowUserURL == nil:
		return ErrNoCallback
	case ctx.Err() != nil:
		return ctx.Err()
	case x.Unshown() && !mayPrompt():
		return ErrPromptSkipped
	}
	queued := time.Now()
	if turn.promptSlot == nil {
		if err := f.prompts.Acquire(ctx, 1); err != nil {
			return err
		}
		turn.promptSlot = f.prompts
	}
	if time.Since(queued) >= stalePageAfter {
		if err := f.PollIfAllowed(ctx, x); err != nil || x.Done() {
			return err
		}
	}
	if x.Unshown() {
		if !mayPrompt() { // an earlier page may have made this one unnecessary
			return cmp.Or(ctx.Err(), ErrPromptSkipped)
		}
		err := f.CatchPanic(x, func() error { return f.ShowUserURL(ctx, x.Flow.UserURL.String()) })
		// If ctx ended while the callback was blocked, assume that the page was shown.
		x.Flow.Shown = err == nil || ctx.Err() != nil
		if err != nil {
			return fmt.Errorf("%w: %w", ErrCallback, err)
		}
	}
	return f.Await(ctx, x)
}

// inParallel runs step on each ticket, and joins the errors in their order.
func (c *Client) inParallel(tickets []*ticket, step func(*ticket) error) error {
	guarded := func(t *ticket) error {
		return t.WrapError(c.CatchPanic(&t.Exchange, func() error { return step(t) }))
	}
	if len(tickets) == 1 {
		return guarded(tickets[0])
	}
	errs := make([]error, len(tickets))
	var wg sync.WaitGroup
	for i, t := range tickets {
		wg.Go(func() { errs[i] = guarded(t) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

// JoinErrors is [errors.Join], except that a single error is returned unwrapped.
func JoinErrors(errs ...error) error {
	if errs = slices.DeleteFunc(errs, func(err error) bool { return err == nil }); len(errs) == 1 {
		return errs[0]
	}
	return errors.Join(errs...)
}
