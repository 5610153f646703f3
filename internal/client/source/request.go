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
	Partial bool   // some token in it lacks a discharge
}

// ForRequest returns the header to send. If one token is complete, it may return a partial header: when
// another token's third party fails or, if the request can be replayed, is slow.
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

// NextHeader returns the header to send after the first party refused one, or false if there is no other.
// It waits for every missing discharge.
func (s *Source) NextHeader(ctx context.Context, sent Choice) (Choice, bool) {
	next, err := s.choose(ctx, new(call))
	return next, err == nil && next.Value != sent.Value
}

// Rejected renews discharges that the first party has rejected, and waits for the new ones. Other callers
// still get the old header meanwhile.
func (s *Source) Rejected(ctx context.Context, sent Choice) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current.header.Sent != sent.Value || ctx.Err() != nil {
		return ctx.Err()
	}
	c, now := &call{headerState: s.current}, wallClock()
	tickets, _ := s.current.ticketsToRequest(now)
	// If some discharges are near or past their expiry, blame only those.
	due := func(t *ticket) bool { return t.state.Due(now) }
	anyDue := slices.ContainsFunc(tickets, due)
	// A token with a missing discharge also explains a rejection, though the cause may be a revocation.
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

// Accepted records that the first party accepted a new header.
func (s *Source) Accepted() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.current.tickets {
		t.state, _ = renew.Step(t.state, wallClock(), renew.Event{Kind: renew.Accepted})
	}
}
