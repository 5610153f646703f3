package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/macfly-go/tp/internal/client/fetch"
	"github.com/macfly-go/tp/internal/client/renew"
	"github.com/macfly-go/tp/internal/token"
)

const (
	// One discharge can expire while we wait for another, so a call gets a second round of requests. More
	// rounds could prompt a person forever.
	maxRounds = 2
	// partialWait is how long a replayable request waits for more discharges, if one token is already
	// complete.
	partialWait = time.Second
	// keepAliveTime is how long flows are still polled after such a request goes ahead.
	keepAliveTime = time.Hour
)

var errNeverAllValid = errors.New("tp: each time that one discharge arrives, another has expired: they last too short a time for these approvals")

// A call is one caller's progress toward a header.
type call struct {
	acceptPartialAt time.Time // if set, from then on one complete token is enough
	rounds          int
	retrying        bool         // this round retries a failing ticket, and does not count toward maxRounds
	obtained        bool         // this call has obtained a discharge
	headerState     *headerState // the state that it last saw
	joined          []*run       // the runs that it waits for
}

// An outcome is the result of a call.
type outcome struct {
	*Header
	err     error
	partial bool // some discharge is lacking
	usable  bool // at least one token is complete
}

// Header returns the header with live discharges.
func (s *Source) Header(ctx context.Context) (string, error) {
	if fresh := s.fresh.Load(); fresh != nil && time.Now().Before(fresh.until) {
		return fresh.Held, nil
	}
	o := s.obtain(ctx, new(call))
	if panicked := s.takePanic(); panicked != nil && !errors.Is(o.err, panicked) {
		o.err = fetch.JoinErrors(o.err, panicked)
	}
	if errors.Is(o.err, ErrTokenExpired) && !o.usable {
		return "", o.err
	}
	return o.Held, o.err
}

// obtain waits for the discharges that the header lacks.
func (s *Source) obtain(ctx context.Context, c *call) outcome {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() {
		if c.obtained {
			s.awaitCallback(ctx)
		}
	}()
	for {
		o := s.startDueRuns(ctx, c)
		if len(c.joined) == 0 {
			return o
		}
		finished, err := s.wait(ctx, c)
		if s.current != c.headerState {
			c.rounds = 0
		} else if err != nil || !finished {
			return outcome{c.headerState.header, fetch.JoinErrors(o.err, err), true, c.headerState.complete(wallClock())}
		}
	}
}

// startDueRuns starts the runs that are due, and joins c to those that it must wait for. If it joins none,
// the outcome is final. The caller holds mu.
func (s *Source) startDueRuns(ctx context.Context, c *call) outcome {
	h, now := s.current, wallClock()
	c.headerState = h
	if now.After(h.expires) {
		err := fmt.Errorf("tp: %w, at %s", ErrTokenExpired, h.expires.UTC().Format(time.RFC3339))
		return outcome{Header: h.header, err: err, usable: slices.ContainsFunc(h.header.tokens.Tokens, isForeign)}
	}
	tickets, errs := h.ticketsToRequest(now)
	acceptsPartial := !c.acceptPartialAt.IsZero() && h.complete(now)
	idleUntil, lacking := h.expires, false
	var gaveUpErr error
	for _, t := range tickets {
		state, a := renew.Step(t.state, now, renew.Event{Kind: renew.Call})
		lacking = lacking || a.Wait
		switch {
		case !a.Wait:
			s.apply(ctx, t, state, a)
			idleUntil = token.Earliest(idleUntil, state.IdleUntil())
		case ctx.Err() != nil:
			gaveUpErr = gaveUp(ctx)
		case c.rounds >= maxRounds:
			gaveUpErr = errNeverAllValid
		case acceptsPartial && !t.awaitedSince.IsZero() && now.Sub(t.awaitedSince) >= partialWait:
			s.apply(ctx, t, state, a)
			s.keepAlive(t.run)
		default:
			s.apply(ctx, t, state, a)
			c.join(t, now)
		}
	}
	o := outcome{h.header, fetch.JoinErrors(append(errs, gaveUpErr)...), lacking || len(errs) > 0, h.complete(now)}
	if !o.partial && s.panicked == nil {
		s.fresh.Store(&freshHeader{h.header, idleUntil})
	}
	return o
}

func isForeign(t token.Token) bool { return t.Macaroon == nil }

func gaveUp(ctx context.Context) error {
	return fmt.Errorf("tp: waiting for a discharge: %w", ctx.Err())
}

func (c *call) join(t *ticket, now time.Time) {
	t.run.waiters++
	c.retrying = c.retrying || t.state.Failing(now)
	t.awaitedSince = cmp.Or(t.awaitedSince, now)
	c.joined = append(c.joined, t.run)
}

// wait blocks until c's runs have all finished, ctx ends, the source is reset, or a partial header will
// do. Then c leaves the runs. The caller holds mu, which is released meanwhile.
func (s *Source) wait(ctx context.Context, c *call) (finished bool, err error) {
	var timeout <-chan time.Time
	if !c.acceptPartialAt.IsZero() {
		timeout = time.After(time.Until(c.acceptPartialAt))
	}
	for late := false; ; {
		finished = !slices.ContainsFunc(c.joined, func(r *run) bool { return !r.finished })
		if finished || ctx.Err() != nil || s.current != c.headerState || late && c.headerState.complete(wallClock()) {
			break
		}
		changed := s.changed
		s.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		case <-timeout:
			late = true
		}
		s.mu.Lock()
	}

	var errs []error
	if !c.retrying && !slices.ContainsFunc(c.joined, func(r *run) bool { return !r.obtained }) {
		c.rounds++
	}
	for _, r := range c.joined {
		errs, c.obtained = append(errs, r.err), c.obtained || r.obtained
		if ctx.Err() == nil && s.current == c.headerState {
			s.keepAlive(r)
		}
		r.waiters--
		r.stopIfUnwanted()
	}
	if !finished && ctx.Err() != nil {
		errs = append(errs, gaveUp(ctx))
	}
	c.joined, c.retrying = nil, false
	return finished, fetch.JoinErrors(errs...)
}

// takePanic returns the panic that no caller has had yet, if there is one.
func (s *Source) takePanic() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err, s.panicked = s.panicked, nil
	return err
}
