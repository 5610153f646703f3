package source

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/macfly-go/tp/internal/client/exchange"
	"github.com/macfly-go/tp/internal/client/fetch"
	"github.com/macfly-go/tp/internal/client/renew"
)

// A run is one request for a ticket, on a goroutine of its own. It goes on while a
// caller waits or, if it is an early refresh, while the old discharge is usable.
type run struct {
	headerState *headerState
	ticket      *ticket
	turn        *fetch.Turn
	cancel      context.CancelFunc
	exited      chan struct{} // closed once the run has ended and withdrawn its flow

	waiters   int
	expiry    *time.Timer // keeps an early refresh going until the old discharge expires
	keepAlive *time.Timer // counts as a waiter; see Source.keepAlive

	// If a run finishes with neither a discharge nor an error, its waiters check the state again.
	finished, obtained bool
	err                error
}

func (r *run) stopIfUnwanted() {
	if r.waiters == 0 && r.expiry == nil {
		r.cancel()
	}
}

// keepAlive keeps r polling after its caller has gone ahead with another token. Otherwise a person's
// approval might expire before the next call collects it. The caller holds mu.
func (s *Source) keepAlive(r *run) {
	if r.keepAlive == nil && !r.finished {
		r.waiters++
		r.keepAlive = time.AfterFunc(keepAliveTime, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			r.keepAlive = nil
			r.waiters--
			r.stopIfUnwanted()
		})
	}
}

var (
	errUnusable = errors.New("its discharge is not valid now or soon")
	errExited   = errors.New("a callback ended its goroutine")
)

// apply moves a ticket to its next state, and does what that calls for. The caller
// holds mu.
func (s *Source) apply(ctx context.Context, t *ticket, state renew.State, a renew.Action) {
	h := s.current
	t.state = state
	if a.Install {
		h.header = newHeader(h.header.tokens.With(s.client.FirstParty, t.latest), "")
		s.wakeCallers()
		s.notify()
	}
	if a.Ask {
		s.start(ctx, h, t, !a.Wait)
	}
}

func (s *Source) start(ctx context.Context, h *headerState, t *ticket, early bool) {
	r := &run{headerState: h, ticket: t, turn: fetch.Unqueued(), exited: make(chan struct{})}
	// Renewing a live discharge skips the queue if a background flow is in it. Otherwise the token that is
	// in use could expire while it waits.
	inBackground := func(o *ticket) bool { return o.location == t.location && o.run != nil && o.run.keepAlive != nil }
	if !t.state.Usable(wallClock()) || !slices.ContainsFunc(h.tickets, inBackground) {
		r.turn = h.fetcher.Enqueue(t.location)
	}
	r.turn.StillWanted = func() bool { // keepAlive alone is no reason to start a new flow
		return s.wants(r, func() bool { return r.keepAlive == nil || r.waiters > 1 })
	}
	t.run = r
	if early {
		r.expiry = time.AfterFunc(time.Until(t.state.Live.Until), func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			r.expiry = nil
			r.stopIfUnwanted()
		})
	}
	s.launch(ctx, r, t.exchange.Open())
}

// wants reports whether r's ticket is still worth asking for, and the condition holds.
func (s *Source) wants(r *run, condition func() bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	wanted, _ := r.headerState.ticketsToRequest(wallClock())
	return condition() && slices.Contains(wanted, r.ticket)
}

// launch starts r's goroutine. wasIdle means that r resumes a flow that nobody was polling. The caller
// holds mu.
func (s *Source) launch(ctx context.Context, r *run, wasIdle bool) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	r.cancel = cancel
	mayPrompt := func() bool { return s.wants(r, func() bool { return r.waiters > 0 }) }
	go func() {
		defer cancel()
		x, decidedEarlier, err := &r.ticket.exchange, false, errExited
		defer func() {
			if unwanted, over := s.end(ctx, r, classify(ctx, x, decidedEarlier, err), x.WrapError(err)); over {
				s.withdraw(ctx, &unwanted)
				close(r.exited)
			}
		}()
		err = s.client.CatchPanic(x, func() error {
			if x.Open() {
				if err := s.client.Throttle(ctx, x); err != nil {
					return err
				}
				// A person may have decided since the last run. This poll cannot be cancelled, or callers
				// with short deadlines would never learn of the decision.
				err := s.client.PollIfAllowed(context.WithoutCancel(ctx), x)
				if !x.Open() {
					decidedEarlier = wasIdle
					return err
				}
			}
			return r.headerState.fetcher.Obtain(ctx, x, r.turn, mayPrompt)
		})
	}()
}

// classify turns the end of a run into an event for package renew.
func classify(ctx context.Context, x *exchange.Exchange, decidedEarlier bool, err error) renew.Event {
	e := renew.Event{Kind: renew.Failed, Flow: x.StartedFlow, DecidedEarlier: decidedEarlier, Jitter: rand.Float64()}
	e.RetryAfter, _ = exchange.RetryAfter(err)
	switch d := x.Discharge; {
	case x.Done():
		e.Kind = renew.Discharged
		e.Window = renew.Window{NotBefore: d.NotBefore, NotAfter: d.NotAfter, Skew: x.ClockSkew, SkewKnown: x.SkewKnown}
	case x.StartedFlow && !x.Open():
		e.Kind = renew.FlowEnded
	case ctx.Err() != nil && (x.Open() || errors.Is(err, context.Canceled)):
		e.Kind = renew.CallersLeft
	case errors.Is(err, fetch.ErrPromptSkipped):
		e.Kind = renew.PromptSkipped
	case errors.Is(err, fetch.ErrCallback), errors.Is(err, fetch.ErrNoCallback):
		e.Kind = renew.PromptFailed
	}
	return e
}

// end is called when r's goroutine stops, and returns the exchange to withdraw, if any. If a new caller
// joined meanwhile, it launches r again with the same turn, and over is false.
func (s *Source) end(ctx context.Context, r *run, e renew.Event, err error) (unwanted exchange.Exchange, over bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if errors.Is(err, fetch.ErrPanic) {
		s.panicked = err
	}
	if r.headerState == s.current && e.Kind == renew.CallersLeft && r.waiters > 0 {
		s.launch(ctx, r, false)
		return unwanted, false
	}
	defer s.wakeCallers()
	r.ticket.run, r.finished = nil, true
	r.turn.Leave()
	for _, timer := range []*time.Timer{r.expiry, r.keepAlive} {
		if timer != nil {
			timer.Stop()
		}
	}
	if r.headerState != s.current {
		return r.ticket.exchange, true
	}
	return s.applyResult(ctx, r, e, err), true
}

// applyResult updates a ticket's state when its run ends. The caller holds mu.
func (s *Source) applyResult(ctx context.Context, r *run, e renew.Event, err error) (unwanted exchange.Exchange) {
	t, x, now := r.ticket, &r.ticket.exchange, wallClock()
	state, a := renew.Step(t.state, now, e)
	if x.Done() && a.Fail {
		err = x.WrapError(fmt.Errorf("%w: its window is from %s to %s", errUnusable, stamp(e.Window.NotBefore), stamp(e.Window.NotAfter)))
	} else if x.Done() {
		t.latest, r.obtained = x.Discharge, a.Install
	}
	if t.err = err; err != nil && (a.Cooldown || e.RetryAfter > 0) {
		t.err = exchange.WaitUntil(err, state.NextRequestAt)
	}
	if a.Fail && !state.Usable(now) {
		r.err = t.err
	}
	if a.Withdraw {
		unwanted = *x
	}
	if e.Kind != renew.CallersLeft || !x.Open() || x.Unshown() {
		t.awaitedSince = time.Time{}
	}
	if a.Withdraw || !x.Open() {
		*x = exchange.Exchange{Location: x.Location, Ticket: x.Ticket}
	}
	s.apply(ctx, t, state, a)
	return unwanted
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// withdraw gives up x's flow, if it has one. A panic is saved for the next caller.
func (s *Source) withdraw(ctx context.Context, x *exchange.Exchange) {
	s.keepPanic(x.WrapError(s.client.CatchPanic(x, func() error {
		s.client.Abandon(ctx, x)
		return nil
	})))
}

// keepPanic saves a panic's error, unless it is nil, for the next caller.
func (s *Source) keepPanic(err error) {
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.panicked = err
		s.fresh.Store(nil)
	}
}
