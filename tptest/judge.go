package tptest

import (
	"net/http"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/policy"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/token"
)

// A gateGrant is what the discharge of a gate's ticket must have.
type gateGrant struct {
	vouched     *caveats.Vouched
	maxValidity time.Duration
}

// judge clears the request's ticket. It returns nil unless the ticket is a gate's.
func (s *Server) judge(r *http.Request) (*gateGrant, error) {
	t, err := ticket.From(r.Context())
	if err != nil {
		return nil, err
	}
	terms := policy.Of(t.Caveats)
	requester := terms.Requester
	if terms.Action == nil || requester == nil {
		return nil, tp.ClearCaveats(r, s.Access)
	}
	if terms.Span != nil {
		if err := terms.Check(time.Now()); err != nil {
			return nil, err
		}
	}
	if terms.NeedsReview() { // otherwise the conditions are about the person who confirms
		if err := token.Allow(terms.Conditions, &caveats.Person{ID: requester.ID, Email: requester.Email, Groups: requester.Groups}); err != nil {
			return nil, err
		}
	}
	t.Cleared.Store(true)
	return &gateGrant{&caveats.Vouched{ID: requester.ID, Email: requester.Email, ApprovedBy: []string{keyID}}, terms.MaxValidity}, nil
}
