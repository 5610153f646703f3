package tp

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// A renewal is one fetch for a lease. It runs while the old discharge is usable
// or a caller is waiting.
type renewal struct {
	cancel  context.CancelFunc
	waiters int
	done    chan struct{}

	// Set before done is closed. With neither, the waiters look again.
	obtained bool
	err      error
}

// wait waits for the renewals that review joined, then leaves them.
func (s *TokenSource) wait(ctx context.Context, renewals []*renewal) error {
	defer s.leave(renewals...)
	var errs []error
	for _, r := range renewals {
		select {
		case <-r.done:
			errs = append(errs, r.err)
		case <-ctx.Done():
			return errors.Join(append(errs, fmt.Errorf("tp: waiting for a discharge: %w", ctx.Err()))...)
		}
	}
	return errors.Join(errs...)
}

func (s *TokenSource) leave(renewals ...*renewal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range renewals {
		if r.waiters--; r.waiters == 0 {
			r.cancel()
		}
	}
}

// renew starts a lease's renewal. The caller holds mu.
func (s *TokenSource) renew(ctx context.Context, l *lease) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	r := &renewal{cancel: cancel, done: make(chan struct{})}
	l.renewal = r
	stopTimer := func() bool { return false }
	if l.usable(time.Now()) {
		r.waiters++ // the old discharge counts as one, until it expires
		stopTimer = time.AfterFunc(time.Until(l.usableUntil), func() { s.leave(r) }).Stop
	}
	go func() {
		defer close(r.done)
		defer cancel()
		defer stopTimer()
		err := s.fetch(ctx, l)
		s.settle(l, err, ctx.Err() != nil)
		if r.obtained {
			s.notify()
		}
	}()
}

func (s *TokenSource) fetch(ctx context.Context, l *lease) error {
	x := &l.exchange
	if x.open() {
		// Its callers gave up, but a person may have approved it since. If it was
		// refused or has expired instead, it is no longer open, and begins again.
		_, _, _ = s.fetcher.poll(ctx, x, 0, hungAfter)
		if x.done() {
			return nil
		}
	}
	return x.blame(s.fetcher.obtain(ctx, x, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return !l.usable(time.Now())
	}))
}

// settle ends a lease's renewal with the result of its fetch.
func (s *TokenSource) settle(l *lease, err error, abandoned bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, x := l.renewal, &l.exchange
	l.renewal = nil
	s.fresh.Store(nil)
	switch {
	case err == nil:
		s.header = s.header.With(s.fetcher.firstParty, x.discharge)
		l.renewed(x.discharge, x.clockSkew, time.Now())
		r.obtained = true
	case abandoned:
		return // the next renewal takes the flow up
	case errors.Is(err, errPromptWithheld):
		l.renewAt = l.usableUntil
	default:
		r.err = l.failed(err, time.Now())
	}
	x.reset()
}

func (s *TokenSource) notify() {
	if s.OnRefresh == nil {
		return
	}
	s.notifying <- struct{}{}
	defer s.notifying.release()
	s.mu.Lock()
	header := s.header.String()
	s.mu.Unlock()
	if header != s.notified {
		s.notified = header
		s.OnRefresh(header)
	}
}
