package review

import (
	"errors"
	"fmt"
	"time"

	"github.com/superfly/macaroon"
)

// An Actor is whoever acts on a flow: a visitor, or the ticket's Requester in an init request.
type Actor struct {
	Party
	Access macaroon.Access

	Present    bool // they have the proof that a Presence asks for
	FromTicket bool // this is the ticket's Requester, not a visitor
}

// A Role says what somebody may do with a flow in its current state.
type Role int

// The roles.
const (
	Outsider           Role = iota // may not see the request
	SoleApprover                   // approves or denies alone, as the ticket has no review
	PotentialRequester             // may become the requester, as nobody has asked yet
	Requester                      // has asked for the review
	Reviewer                       // may vote or deny
)

// Reasons why somebody is an Outsider.
var (
	ErrTooEarly        = errors.New("the visitor is a reviewer, and nobody has asked yet")
	ErrOwnRequest      = errors.New("the visitor has the requester's address")
	ErrNoAddress       = errors.New("the visitor has no verified address, and so cannot be told apart from the requester")
	ErrNeverApprovable = errors.New("it could never be approved")
)

// RoleOf returns the actor's role. For an Outsider, the error says why.
func RoleOf(t Terms, n *Note, who Actor, now time.Time) (Role, error) {
	switch {
	case !t.NeedsReview():
		return roleIf(SoleApprover, t.CheckAccess(who.Access, now))
	case who.ID == "":
		return Outsider, errors.New("a visitor with no ID can take no part in a review")
	case !n.Asked():
		err := t.mayAsk(who, now)
		if err != nil && !who.FromTicket && len(t.reviewsOpenTo(who.Access)) > 0 {
			err = fmt.Errorf("%w (%s)", ErrTooEarly, err.Error())
		}
		return roleIf(PotentialRequester, err)
	case who.ID == n.Visitor.ID, who.is(n.Visitor) && t.RequesterAsks():
		return Requester, nil
	case who.is(n.Visitor):
		return Outsider, ErrOwnRequest
	case len(t.reviewsOpenTo(who.Access)) == 0:
		return Outsider, errors.New("the visitor is neither the requester nor a reviewer")
	case t.Requester != nil && PartyOf(t.Requester).hasAddress() && who.Person.Email == "":
		return Outsider, ErrNoAddress
	default:
		return Reviewer, nil
	}
}

func roleIf(role Role, err error) (Role, error) {
	if err != nil {
		return Outsider, err
	}
	return role, nil
}

func (t Terms) mayAsk(who Actor, now time.Time) error {
	if t.RequesterAsks() && !who.FromTicket {
		return errors.New("only the ticket's Requester can ask, which takes Page.Handler")
	}
	if err := t.CheckAccess(who.Access, now); err != nil {
		return err
	}
	if err := t.CheckReviews(who.Person.Email, who.ID); err != nil {
		return fmt.Errorf("%w: %w", ErrNeverApprovable, err)
	}
	return nil
}
