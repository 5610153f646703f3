package tp

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/macfly-go/tp/internal/safetext"
)

const maxParallelInits = 16

var errPromptWithheld = errors.New("it needs a person")

// A fetcher runs exchanges side by side, within the limits that they share.
type fetcher struct {
	*Client
	inits       semaphore
	person      semaphore
	promptsDone atomic.Int64
}

func (c *Client) newFetcher() *fetcher {
	return &fetcher{Client: c, inits: make(semaphore, maxParallelInits), person: make(semaphore, 1)}
}

// start begins a new exchange when there is room for its init request.
func (f *fetcher) start(ctx context.Context, x *exchange) error {
	if err := f.inits.acquire(ctx); err != nil {
		return err
	}
	defer f.inits.release()
	if err := f.begin(ctx, x); err != nil {
		return safetext.Error(err, f.secrets(x)...)
	}
	return nil
}

// obtain takes an exchange, new or open, to its end.
func (f *fetcher) obtain(ctx context.Context, x *exchange, mayPrompt func() bool) error {
	for {
		promptsBefore := f.promptsDone.Load()
		if !x.open() {
			if err := f.start(ctx, x); err != nil || x.done() {
				return err
			}
		}
		switch {
		case !x.interactive():
			return f.await(ctx, x)
		case f.showUserURL == nil:
			return ErrMissingUserURLCallback
		case !mayPrompt():
			return errPromptWithheld
		}
		if err := f.person.acquire(ctx); err != nil {
			return err
		}
		if f.http.Jar == nil || x.shown() || f.promptsDone.Load() == promptsBefore {
			return f.promptAndRelease(ctx, x)
		}
		// A login has happened meanwhile, and its cookie may serve for x too.
		f.person.release()
		x.reset()
	}
}

// promptAndRelease keeps the person's attention until x's flow has ended.
func (f *fetcher) promptAndRelease(ctx context.Context, x *exchange) error {
	defer f.person.release()
	// A flow that is taken up again soon is probably still on the screen.
	if time.Since(x.shownAt) >= patience {
		if err := f.showUserURL(ctx, x.userURL.String()); err != nil {
			return fmt.Errorf("user-url callback: %w", err)
		}
		x.shownAt = time.Now()
	}
	err := f.await(ctx, x)
	if !x.open() {
		f.promptsDone.Add(1)
	}
	return err
}

// inParallel runs step on each exchange, and joins the errors in their order.
func inParallel(exchanges []*exchange, step func(*exchange) error) error {
	if len(exchanges) == 1 {
		return exchanges[0].blame(step(exchanges[0]))
	}
	errs := make([]error, len(exchanges))
	var wg sync.WaitGroup
	for i, x := range exchanges {
		wg.Go(func() { errs[i] = x.blame(step(x)) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

type semaphore chan struct{}

func (s semaphore) acquire(ctx context.Context) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s semaphore) release() { <-s }
