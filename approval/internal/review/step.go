// Package review has the rules of the approval page, with no clock and no I/O. Start at [Step]: it
// takes a ticket's terms, the flow's note, who is acting, what they pressed and the time, and returns
// what to store.
package review

import (
	"errors"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/wire"
)

// MaxVotes bounds the size of a note. Beyond it, a vote is kept only if a review still needs it.
const MaxVotes = 32

// A Decision is a button's value.
type Decision string

// The decisions.
const (
	Ask      Decision = "ask"
	Approve  Decision = "approve"
	Deny     Decision = "deny"
	Withdraw Decision = "withdraw"
)

// permitted lists the buttons that each role may press.
var permitted = map[Role][]Decision{
	SoleApprover: {Approve, Deny}, Reviewer: {Approve, Deny}, PotentialRequester: {Ask}, Requester: {Withdraw},
}

// A Press is a posted form. The zero Press means that the visitor is only looking.
type Press struct {
	Decision Decision
	Reason   string    // as typed
	AppInput *AppInput // nil until Step returns ErrNeedsAppInput
}

// AppInput is what Step needs from the application when somebody asks, or gives the last approval.
type AppInput struct {
	Caveats []macaroon.Caveat // for the requester or, with no review, the visitor
	Attest  bool

	// These are needed only when somebody asks.
	Note       Note // its FlowID, Link, Description and NotifyingUntil
	ReviewTime time.Duration
}

// ErrNeedsAppInput means that the press will count. Call Step again with Press.AppInput set.
var ErrNeedsAppInput = errors.New("the step needs the application's input")

// A Refusal is why a press changes nothing. Any other error of Step is a failure.
type Refusal string

// The refusals.
const (
	NotPermitted Refusal = "that is not for this visitor to do"
	NoReason     Refusal = "there is no reason"
	LongReason   Refusal = "the reason is too long"
	NoProof      Refusal = "the visitor has not proved that they are there"
	EnoughVotes  Refusal = "the reviews that list this visitor have enough approvals"
)

func (r Refusal) Error() string { return string(r) }

// A Kind says what a change does. The audit log uses these values.
type Kind string

// The kinds.
const (
	Asked     Kind = "asked"
	Voted     Kind = "voted" // an approval that is not the last
	Approved  Kind = "approved"
	Denied    Kind = "denied"
	Withdrawn Kind = "withdrawn"
	Lapsed    Kind = "lapsed"
)

// Outcome returns the flow's outcome after such a change, which is empty if it is still pending.
func (k Kind) Outcome() flow.Outcome {
	return map[Kind]flow.Outcome{Approved: flow.Approved, Denied: flow.Refused, Lapsed: flow.Refused, Withdrawn: flow.Withdrawn}[k]
}

// A Change is one write to a flow.
type Change struct {
	Kind     Kind
	Note     Note
	Lifetime time.Duration     // how long the flow lives from now, if somebody has just asked
	Caveats  []macaroon.Caveat // of the discharge
	Message  string            // for the client
	Denial   string            // the reason that came with a denial
}

// Step returns what a press changes in a pending flow. It returns nil, nil if there is nothing to do:
// the visitor is only looking, or the press has been applied already.
func Step(t Terms, n *Note, who Actor, press Press, now time.Time) (*Change, error) {
	role, _ := RoleOf(t, n, who, now)
	reason, tooLong := wire.Reason(press.Reason)
	switch d := press.Decision; {
	case role == Outsider:
		return nil, NotPermitted
	case n.Asked() && !now.Before(n.Deadline): // some stores keep a flow past its deadline
		return &Change{Kind: Lapsed, Note: *n, Message: "the request lapsed before it was approved"}, nil
	case d == "", AlreadyApplied(t, n, "", who, press):
		return nil, nil
	case !slices.Contains(permitted[role], d):
		return nil, NotPermitted
	case d == Withdraw:
		return &Change{Kind: Withdrawn, Note: *n}, nil
	case d != Approve && tooLong != nil:
		return nil, LongReason
	case d == Deny:
		return deny(t, n, who, reason), nil
	case d == Ask && !who.FromTicket && !strings.ContainsFunc(reason, isLegible):
		return nil, NoReason
	case t.Presence != nil && !who.Present && !who.FromTicket:
		return nil, NoProof
	case role == Reviewer:
		return vote(t, n, who, press.AppInput, now)
	case press.AppInput == nil:
		return nil, ErrNeedsAppInput
	case role == SoleApprover:
		return approveAlone(t, who, press.AppInput, now), nil
	default:
		return ask(t, who, reason, press.AppInput, now)
	}
}

// AlreadyApplied reports whether the flow already has the effect of this press by this person.
func AlreadyApplied(t Terms, n *Note, outcome flow.Outcome, who Actor, press Press) bool {
	if n == nil {
		return false
	}
	reason, _ := wire.Reason(press.Reason)
	switch d := press.Decision; {
	case !t.NeedsReview():
		own := n.Visitor.ID == who.ID && n.Visitor.Name == who.Name
		return own && (d == Approve && outcome == flow.Approved || d == Deny && outcome == flow.Refused)
	case d == Ask:
		return n.Asked() && n.Visitor.ID == who.ID && n.Reason == reason
	case d == Approve:
		return n.HasVoted(who.Party)
	case d == Deny:
		return n.DeniedBy != nil && n.DeniedBy.is(who.Party) && n.DenialReason == reason
	default:
		return d == Withdraw && outcome == flow.Withdrawn
	}
}

func ask(t Terms, who Actor, reason string, app *AppInput, now time.Time) (*Change, error) {
	// The ticket's conditions are not checked again later, so the review must end with its window.
	c := &Change{Kind: Asked, Note: app.Note, Lifetime: max(min(TimeLeft(t.Conditions, now), app.ReviewTime), time.Millisecond)}
	c.Note.Visitor, c.Note.Reason, c.Note.Deadline = who.Party, reason, now.Add(c.Lifetime)
	var err error
	if c.Note.Grant, err = newGrant(t.withMaxValidity(app.Caveats, now), now); err != nil {
		return nil, err
	}
	return c, nil
}

func vote(t Terms, n *Note, who Actor, app *AppInput, now time.Time) (*Change, error) {
	c := &Change{Kind: Voted, Note: *n}
	c.Note.Votes = append(slices.Clone(n.Votes), Vote{who.withoutGroups(), t.reviewsOpenTo(who.Access)})
	switch {
	case len(n.Votes) >= MaxVotes && slices.Equal(t.missingPerReview(c.Note.Votes), t.missingPerReview(n.Votes)):
		return nil, EnoughVotes
	case t.Missing(c.Note.Votes) > 0:
		return c, nil
	case app == nil:
		return nil, ErrNeedsAppInput
	}
	all := t.withMaxValidity(app.Caveats, now)
	if n.Grant != nil { // a version 1 note has none
		var err error
		if all, err = n.Grant.dischargeCaveats(all, now); err != nil {
			return nil, err
		}
	}
	c.Kind, c.Caveats = Approved, t.withVouched(all, app, n.Visitor, c.Note.Approvers(Party.Identifier))
	return c, nil
}

func approveAlone(t Terms, who Actor, app *AppInput, now time.Time) *Change {
	asker, approvedBy := who.Party, []string(nil)
	if t.Requester != nil {
		asker, approvedBy = PartyOf(t.Requester), []string{who.ID}
	}
	return &Change{Kind: Approved, Note: Note{Visitor: who.withoutGroups()}, Caveats: t.withVouched(t.withMaxValidity(app.Caveats, now), app, asker, approvedBy)}
}

func deny(t Terms, n *Note, who Actor, reason string) *Change {
	denier := who.withoutGroups()
	c := &Change{Kind: Denied, Note: Note{Visitor: denier}, Message: "the request was denied", Denial: reason}
	if t.NeedsReview() {
		c.Note = *n
		c.Note.DeniedBy, c.Note.DenialReason = &denier, reason
	}
	if t.NeedsReview() || t.Requester != nil { // otherwise the visitor is the one who asked
		c.Message += " by " + denier.Label()
	}
	if reason != "" {
		c.Message += ": " + safetext.Quoted(reason)
	}
	return c
}

func isLegible(r rune) bool { return safetext.Shows(r) && !unicode.IsMark(r) }
