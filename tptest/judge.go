package tptest

import (
	"net/http"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/token"
)

// judge clears the request's ticket. For a gate's, it returns what the discharge must attest.
func (s *Server) judge(r *http.Request) (*caveats.Vouched, error) {
	t, err := ticket.From(r.Context())
	if err != nil {
		return nil, err
	}
	var requester *caveats.Requester
	var action, review bool
	var conditions []macaroon.Caveat
	for _, caveat := range t.Caveats {
		switch c := caveat.(type) {
		case *caveats.Requester:
			requester = c
		case *caveats.Action:
			action = true
		case *caveats.Review:
			review = true
		case *caveats.Presence:
		default:
			conditions = append(conditions, c)
		}
	}
	if !action || requester == nil {
		return nil, tp.ClearCaveats(r, s.Access)
	}
	if review { // or else the conditions are about the one who confirms
		if err := token.Allow(conditions, &caveats.Person{ID: requester.ID, Email: requester.Email, Groups: requester.Groups}); err != nil {
			return nil, err
		}
	}
	t.Cleared.Store(true)
	return &caveats.Vouched{ID: requester.ID, Email: requester.Email, ApprovedBy: []string{keyID}}, nil
}
