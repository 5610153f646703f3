package inbox

import (
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/address"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/server/flow"
)

// maxSummary bounds an item's size, in bytes of its action's summary.
const maxSummary = 2000

// An Outcome says how a review ended. It is empty while the review is open.
type Outcome string

// The outcomes.
const (
	Approved  Outcome = "approved"
	Denied    Outcome = "denied"
	Withdrawn Outcome = "withdrawn"
	Lapsed    Outcome = "lapsed"

	// These two are for a flow that left the store with no outcome saved here. An older
	// replica may have decided it, or one that could not reach the kv.Store.

	PresumedLapsed Outcome = "presumed-lapsed" // it was found gone after its deadline
	Unknown        Outcome = "unknown"         // it was found gone before its deadline
)

// OutcomeOf returns the outcome of a review from its flow, as read at that time.
func OutcomeOf(outcome flow.Outcome, n *review.Note, now time.Time) Outcome {
	switch {
	case outcome == flow.Approved:
		return Approved
	case outcome == flow.Withdrawn:
		return Withdrawn
	case n.DeniedBy != nil:
		return Denied
	case outcome == flow.Refused && now.Before(n.Deadline):
		return Unknown // the application refused it, not the page
	case !now.Before(n.Deadline):
		return Lapsed
	}
	return ""
}

// IsLapse reports whether the review's time ran out.
func (o Outcome) IsLapse() bool { return o == Lapsed || o == PresumedLapsed }

// IsGuess reports whether the review may have had an answer that is not on record.
func (o Outcome) IsGuess() bool { return o == PresumedLapsed || o == Unknown }

// An Item is what the inbox keeps of one review. It is a stored format, so a change
// needs a new itemVersion.
type Item struct {
	UserSecret string `json:"user_secret"`
	// Caveats are those of the ticket that say who may see the review and what it is
	// for. The Action has no detail. They are stored as MessagePack.
	Caveats []macaroon.Caveat `json:"-"`
	Note    review.Note       `json:"note"`
	// Digest is the same for twins: reviews in which one requester asks for one thing.
	Digest string `json:"digest"`

	Outcome Outcome   `json:"outcome,omitzero"`
	Ended   time.Time `json:"ended,omitzero"`
	// Discovered means that Ended is when the end was found out, and not when it happened.
	Discovered bool `json:"noticed,omitzero"`
}

// NewItem returns the open item of a review that has been asked for.
func NewItem(userSecret string, ticket []macaroon.Caveat, n *review.Note) Item {
	it := Item{UserSecret: userSecret}
	requester, askedFor := []string{n.Visitor.ID, n.Visitor.Person.Email}, []string{n.Description}
	for _, caveat := range ticket {
		switch c := caveat.(type) {
		case *caveats.Review, *caveats.Requester, *caveats.Purpose, *caveats.Span, *auth.MaxValidity:
			it.Caveats = append(it.Caveats, c)
		case *caveats.Action:
			askedFor = []string{c.Service, c.Summary, c.Detail}
			it.Caveats = append(it.Caveats, &caveats.Action{ID: c.ID, Service: c.Service, Summary: safetext.Shorten(c.Summary, maxSummary)})
		}
	}
	it.Digest = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q", append(requester, askedFor...))))
	return it.withNote(n)
}

// withNote keeps the part of a flow's note that a page shows.
func (it Item) withNote(n *review.Note) Item {
	it.Note = review.Note{
		Version: review.LatestVersion, Visitor: n.Visitor, FlowID: n.FlowID, Link: n.Link, Reason: n.Reason,
		Validity: n.Validity, Deadline: n.Deadline, Votes: n.Votes, DeniedBy: n.DeniedBy, DenialReason: n.DenialReason,
	}
	it.Note.Visitor.Person.Groups = nil
	if n.Grant != nil {
		it.Note.Grant = &review.Grant{Seconds: n.Grant.Seconds}
	}
	if it.Terms().Action == nil { // or else Page.Describe may have quoted the action's detail
		it.Note.Description = n.Description
	}
	return it
}

// End returns the item with the outcome that it got at that time. An empty outcome leaves it open.
func (it Item) End(outcome Outcome, at time.Time) Item {
	it.Outcome, it.Ended, it.Discovered = outcome, at, false
	if outcome == "" {
		it.Ended = time.Time{}
	} else if outcome.IsLapse() {
		it.Ended = it.Note.Deadline
	}
	return it
}

// Discover is End for an outcome that was found out at that time, and may be older.
func (it Item) Discover(outcome Outcome, at time.Time) Item {
	it = it.End(outcome, at)
	it.Discovered = outcome != "" && !outcome.IsLapse()
	return it
}

// Terms returns the ticket's terms, as far as they are kept.
func (it Item) Terms() review.Terms { return review.TermsOf(it.Caveats) }

// supersedes reports whether the item knows more than another of the same review.
// Replicas save in any order, and the one that knows most must win.
func (it Item) supersedes(other Item) bool {
	if a, b := it.certainty(), other.certainty(); a != b {
		return a > b
	}
	return it.Outcome == "" && len(it.Note.Votes) > len(other.Note.Votes)
}

// certainty ranks what an item knows of how its review ended.
func (it Item) certainty() int {
	switch {
	case it.Outcome == "":
		return 0
	case it.Outcome == PresumedLapsed:
		return 1
	case it.Outcome == Unknown:
		return 2
	case it.Outcome == Lapsed: // a replica whose clock is behind may still take a vote
		return 3
	case it.Discovered:
		return 4
	}
	return 5
}

// roleOf returns the part that a visitor has in the review, for a list. That is the
// page's rule, except that a ticket's Requester is theirs only by a verified address:
// its ID comes from another system, and may be anybody's.
func (it Item) roleOf(who review.Actor) review.Role {
	terms := it.Terms()
	role, _ := review.RoleOf(terms, &it.Note, who, time.Now())
	if role == review.Requester && terms.Requester != nil && !address.Equal(terms.Requester.Email, who.Person.Email) {
		return review.Outsider
	}
	return role
}
