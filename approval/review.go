package approval

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/store/secret"
)

const (
	defaultReviewTime = time.Hour
	maxReason         = 500
	// Beyond maxVotes, an approval is kept only if a review still lacks it.
	maxVotes = 32
	// maxFirstNote leaves half of a note's 64 KiB for the votes.
	maxFirstNote = 32 << 10
)

var errTooLarge = errors.New("the request, with this account's groups, is too large to store")

// A role is the part that a visitor has in a review, as it now stands.
type role int

const (
	outsider  role = iota
	applicant      // may become the requester, as nobody has asked yet
	requester
	reviewer
)

// role returns why, for an outsider.
func (v *visit) role() (role, error) {
	switch me := partyOf(v.visitor); {
	case me.ID == "":
		return outsider, errors.New("a visitor with no ID can take no part in a review")
	case v.note == nil:
		if err := v.terms.clear(v.visitor); err != nil {
			return outsider, err
		}
		return applicant, nil
	case me.ID == v.note.Visitor.ID:
		return requester, nil
	case me.is(v.note.Visitor):
		return outsider, errors.New("the visitor has the requester's address")
	case len(v.terms.reviewsOpenTo(v.visitor)) == 0:
		return outsider, errors.New("the visitor is neither the requester nor a reviewer")
	default:
		return reviewer, nil
	}
}

// serveReview serves a ticket that other people must approve.
func (v *visit) serveReview() error {
	role, _ := v.role()
	var asking string
	if role == applicant {
		asking = partyOf(v.visitor).Person.Email
	}
	if err := v.terms.checkReviews(asking); err != nil {
		v.turnAway(err, "It could never be approved: "+err.Error()+".")
		return nil
	}
	var request *change
	if role == applicant && v.outcome == "" && v.decision() == ask && reasonProblem(v.reason()) == "" {
		var err error
		if request, err = v.newRequest(); errors.Is(err, errTooLarge) {
			v.turnAway(err, "Nobody was asked: "+err.Error()+".")
			return nil
		} else if err != nil {
			return err
		}
	}
	stored, err := v.commit(func() *change { return v.step(request) })
	if err != nil {
		return err
	}
	if stored != nil && !lapsed(&stored.note, stored.outcome) {
		v.announce(stored)
	}
	return v.showReview()
}

// step has the rules of a review: what this visit changes in it, if anything.
func (v *visit) step(request *change) *change {
	role, _ := v.role()
	if role == applicant {
		return request
	}
	if role == outsider {
		return nil
	}
	me, next := partyOf(v.visitor).withoutGroups(), &change{note: *v.note}
	switch decision := v.decision(); {
	case !time.Now().Before(v.note.Deadline): // in a store that has kept the flow longer
		next.outcome, next.message = tp.EventRefused, "the request lapsed before it was approved"
	case role == requester && decision == withdraw:
		next.outcome = tp.EventWithdrawn
	case role == reviewer && decision == deny:
		next.note.DeniedBy, next.outcome, next.message = &me, tp.EventRefused, denial+" by "+me.label()
	case role == reviewer && decision == approve && !v.note.hasVoted(me):
		next.note.Votes = append(slices.Clone(v.note.Votes), vote{me, v.terms.reviewsOpenTo(v.visitor)})
		if v.terms.missing(next.note.Votes) == 0 {
			next.outcome = tp.EventApproved
		}
		if len(v.note.Votes) >= maxVotes && slices.Equal(v.terms.lacking(next.note.Votes), v.terms.lacking(v.note.Votes)) {
			return nil
		}
	default:
		return nil
	}
	return next
}

func lapsed(n *note, outcome tp.EventKind) bool {
	return outcome == tp.EventRefused && n.DeniedBy == nil
}

// newRequest returns the change that makes the visitor the requester.
func (v *visit) newRequest() (*change, error) {
	description, err := v.Describe(v.r, v.visitor)
	if err != nil {
		return nil, err
	}
	link, err := v.link()
	if err != nil {
		return nil, err
	}
	// The ticket's conditions are not judged again, so the review ends with its window.
	lifetime := max(timeLeft(v.terms.conditions, cmp.Or(v.ReviewTime, defaultReviewTime)), time.Millisecond)
	n := note{
		Visitor: partyOf(v.visitor), FlowID: secret.EventID(v.ticket.UserSecret, v.ticket.Sealed), Link: link,
		Description: description, Reason: v.reason(), Validity: v.validity(), Deadline: time.Now().Add(lifetime),
	}
	if v.Notify != nil {
		n.NotifyingUntil = time.Now().Add(notifyTimeout)
	}
	sealed, err := v.sealNote(n)
	if len(sealed) > maxFirstNote {
		err = errTooLarge
	}
	return &change{lifetime: lifetime, note: n}, err
}

// validity says how long a discharge made now would last, or nothing if it cannot be
// made: that is an error only once it is wanted.
func (v *visit) validity() string {
	all, err := v.dischargeCaveats(v.r, v.terms, v.visitor, nil)
	if err != nil {
		return ""
	}
	left := timeLeft(all, forever)
	if left == forever {
		return "as long as the token"
	}
	return inWords(left + time.Second - 1) // a window ends on the second before
}

// reason returns what was typed, as it is kept and shown.
func (v *visit) reason() string {
	return strings.TrimSpace(safetext.CleanLines(v.r.PostFormValue("reason")))
}

func reasonProblem(reason string) string {
	visible := func(r rune) bool {
		return unicode.IsGraphic(r) && !unicode.In(r, unicode.Z, unicode.M, unicode.Other_Default_Ignorable_Code_Point)
	}
	if !strings.ContainsFunc(reason, visible) {
		return "Give a reason: reviewers decide by it."
	}
	if n := utf8.RuneCountInString(reason); n > maxReason {
		return fmt.Sprintf("That is %d characters, and the limit is %d. Shorten it, and ask again.", n, maxReason)
	}
	return ""
}
