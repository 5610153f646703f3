package tptest

import (
	"net/http"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/policy"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/token"
)

// judge clears the request's ticket. For a gate's, it returns what the discharge must attest.
func (s *Server) judge(r *http.Request) (*caveats.Vouched, error) {
	t, err := ticket.From(r.Context())
	if err != nil {
		return nil, err
	}
	terms := policy.Of(t.Caveats)
	requester := terms.Requester
	if terms.Action == nil || requester == nil {
		return nil, tp.ClearCaveats(r, s.Access)
	}
	if terms.NeedsReview() { // otherwise the conditions are about the person who confirms
		if err := token.Allow(terms.Conditions, &caveats.Person{ID: requester.ID, Email: requester.Email, Groups: requester.Groups}); err != nil {
			return nil, err
		}
	}
	t.Cleared.Store(true)
	return &caveats.Vouched{ID: requester.ID, Email: requester.Email, ApprovedBy: []string{keyID}}, nil
}
