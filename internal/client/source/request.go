package source

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/macfly-go/tp/internal/client/fetch"
	"github.com/macfly-go/tp/internal/client/renew"
)

// A Choice is the header for one request to the first party.
type Choice struct {
	Value   string // of Authorization
	Partial bool   // some token in it lacks a discharge, and another may have to serve
}

// ForRequest returns the header to send. A token that is complete may serve while
// another's third party fails or, if the request can be replayed, keeps it waiting.
func (s *Source) ForRequest(ctx context.Context, replayable bool) (Choice, error) {
	if fresh := s.fresh.Load(); fresh != nil && time.Now().Before(fresh.until) {
		return Choice{Value: fresh.Sent}, nil
	}
	c := new(call)
	if replayable {
		c.acceptPartialAt = time.Now().Add(partialWait)
	}
	choice, err := s.choose(ctx, c)
	if panicked := s.takePanic(); panicked != nil && !errors.Is(err, panicked) {
		return Choice{}, fetch.JoinErrors(err, panicked)
	}
	return choice, err
}

func (s *Source) choose(ctx context.Context, c *call) (Choice, error) {
	o := s.obtain(ctx, c)
	if o.err != nil && (!o.usable || ctx.Err() != nil) {
		return Choice{}, o.err
	}
	return Choice{o.Sent, o.partial}, nil
}

// NextHeader returns the header to send after the first party turned one away, and
// false if there is no other. It waits for every discharge that is lacking.
func (s *Source) NextHeader(ctx context.Context, sent Choice) (Choice, bool) {
	next, err := s.choose(ctx, new(call))
	return next, err == nil && next.Value != sent.Value
}

// Rejected waits for the new discharges that a first party wants in place of those
// sent. Other callers still get that header meanwhile.
func (s *Source) Rejected(ctx context.Context, sent Choice) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current.header.Sent != sent.Value || ctx.Err() != nil {
		return ctx.Err()
	}
	c, now := &call{headerState: s.current}, wallClock()
	tickets, _ := s.current.ticketsToRequest(now)
	// If some discharges are near or past their end, it is one of those.
	due := func(t *ticket) bool { return t.state.Due(now) }
	anyDue := slices.ContainsFunc(tickets, due)
	// A token that lacks one explains it too, though a revocation may hide behind that.
	anyLacking := slices.ContainsFunc(s.current.permissions, func(p permission) bool { return !p.Expired(now) && p.lacks(now) })
	for _, t := range tickets {
		e := renew.Event{Kind: renew.Rejected, OtherCauseLikely: anyLacking}
		if anyDue && !due(t) {
			e.Kind = renew.OtherRejected
		}
		state, a := renew.Step(t.state, now, e)
		if s.apply(ctx, t, state, a); a.Wait {
			c.join(t, now)
		}
	}
	_, err := s.wait(ctx, c)
	return err
}

// Accepted notes that a new header satisfied the first party.
func (s *Source) Accepted() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.current.tickets {
		t.state, _ = renew.Step(t.state, wallClock(), renew.Event{Kind: renew.Accepted})
	}
}
