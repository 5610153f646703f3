package tp

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// A renewal is one fetch for a lease. It runs while a caller is waiting or, if
// it is an early one, while the old discharge is usable.
type renewal struct {
	cancel  context.CancelFunc
	waiters int
	urgent  bool // a caller has needed it, so it may prompt
	done    chan struct{}

	// Set before done is closed. With neither, the waiters look again.
	obtained bool
	err      error
}

// join makes the caller, who holds mu, a waiter for the lease's renewal.
func (s *TokenSource) join(ctx context.Context, l *lease) *renewal {
	if l.renewal == nil {
		s.renew(ctx, l)
	}
	l.renewal.waiters++
	l.renewal.urgent = true
	return l.renewal
}

// wait waits for the renewals that the caller has joined, then leaves them.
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
	if now := time.Now(); l.usable(now) && !now.Before(l.renewAt) {
		r.waiters++ // the old discharge counts as one, until it expires
		stopTimer = time.AfterFunc(l.usableUntil.Sub(now), func() { s.leave(r) }).Stop
	}
	oldExpiry := l.usableUntil
	go func() {
		defer close(r.done)
		defer cancel()
		defer stopTimer()
		x := &l.exchange
		err := s.fetch(ctx, x, r)
		// A discharge that is not valid yet must not displace one that is.
		if start := x.discharge.NotBefore; start.Before(oldExpiry) && time.Now().Before(start) && !s.isUrgent(r) {
			_ = sleep(ctx, time.Until(start))
		}
		if s.settle(l, err, ctx.Err() != nil); r.obtained {
			s.notify()
		}
	}()
}

func (s *TokenSource) isUrgent(r *renewal) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return r.urgent
}

func (s *TokenSource) fetch(ctx context.Context, x *exchange, r *renewal) error {
	if x.open() {
		// The last renewal gave up, but a person may have approved since. If the
		// flow is over, or its discharge has expired unread, another begins.
		_, _, _ = s.fetcher.pollOnce(ctx, x, 0, hungAfter)
		if x.done() && !x.discharge.Expired(time.Now().Add(x.clockSkew)) {
			return nil
		}
		if !x.open() {
			x.reset()
		}
	}
	return x.blame(s.fetcher.obtain(ctx, x, func() bool { return s.isUrgent(r) }))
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
		s.header = new(s.header.With(s.fetcher.firstParty, x.discharge))
		l.renewed(x.discharge, x.clockSkew, time.Now())
		r.obtained = true
	case abandoned:
		return
	case errors.Is(err, errPromptWithheld):
		l.renewAt = l.usableUntil
	default:
		r.err = l.failed(err, time.Now())
	}
	if !x.open() || x.interactive() && !x.shown() { // nobody can still decide it
		x.reset()
	}
}

func (s *TokenSource) notify() {
	if s.OnRefresh == nil {
		return
	}
	s.notifying <- struct{}{}
	defer s.notifying.release()
	if header := s.current(); header != s.notified {
		s.notified = header
		s.OnRefresh(header.String())
	}
}
