package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/macfly-go/tp/cmd/tp/internal/cache"
	"github.com/macfly-go/tp/internal/origin"
)

// signInTime is how long a run waits while another run shows a page of the same third party, since that
// page's cookie may serve both. A page that takes longer is probably a review.
const signInTime = time.Minute

// awaitTickets locks the missing tickets, so that only this run asks for them. While it waits, it takes
// over the discharges or the refusal that other runs get.
func (f *dischargeRun) awaitTickets(ctx context.Context) error {
	f.useCache()
	started := time.Now()
	return await(ctx, "the same discharge", func() (bool, error) {
		locked, lockErr := f.cache.TryLock(f.missingTickets()...)
		if _, err := f.cache.Reload(); err != nil || lockErr != nil {
			return false, badCache(cmp.Or(lockErr, err))
		}
		f.useCache()
		// After another run's timeout, only one with over half its time left asks again.
		deadline, limited := ctx.Deadline()
		hasTime := !limited || time.Until(deadline) > time.Since(started)
		if r, ok := f.cache.Refused(f.missingTickets()); ok && (r.Status != exitTimeout || !hasTime) {
			return false, exitError{r.Status, errors.New(r.Message)}
		}
		return locked, nil
	})
}

// awaitPage lets another run's page at the same third party go first, and starts
// again if that has brought a cookie.
func (f *dischargeRun) awaitPage(ctx context.Context, page string) error {
	u, err := origin.Parse(page)
	if err != nil {
		return err
	}
	deadline := time.Now().Add(signInTime)
	if err := await(ctx, "a visit to "+origin.Of(u), func() (bool, error) {
		locked, err := f.cache.TryLock("page " + origin.Of(u))
		return locked || time.Now().After(deadline), err
	}); err != nil {
		return err
	}
	if newCookies, _ := f.cache.Reload(); !newCookies {
		return nil
	}
	f.withdraw(ctx)
	return f.start(ctx)
}

// await retries until no other run is in the way, and says what it waits for.
func await(ctx context.Context, what string, try func() (bool, error)) error {
	tell := sync.OnceFunc(func() { say("Another run is asking for %s. Waiting for it.", what) })
	err := cache.Retry(ctx, func() (done bool, err error) {
		if done, err = try(); !done && err == nil {
			tell()
		}
		return done, err
	})
	if err != nil && errors.Is(err, ctx.Err()) {
		return fmt.Errorf("another run is still asking for %s", what)
	}
	return err
}

// badCache reports an unusable cache file. It prints the path only for a permission error, since any other
// bad path may be a secret that was pasted in the wrong place.
func badCache(err error) error {
	if refused, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, fs.ErrPermission) {
		return badInput("-cache: cannot use %s: %w; if a run under sudo left it or its folder to root, "+
			"take that back with chown or delete it, or else name another file", refused.Path, refused.Err)
	}
	return badInput("-cache: cannot use the file: %w", withoutPath(err))
}
