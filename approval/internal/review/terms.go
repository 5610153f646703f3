package review

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/token"
)

const (
	maxApprovals = 10
	// Forever is longer than any limit that matters, and fits in a Duration.
	Forever = 100 * 365 * 24 * time.Hour
)

// Terms are a ticket's caveats, sorted by what the page does with them. One that the
// page would carry out, but that is inside another or is a second of its kind, stays
// among the conditions, where it allows nobody.
type Terms struct {
	Conditions  []macaroon.Caveat
	Reviews     []*caveats.Review
	Requester   *caveats.Requester
	Action      *caveats.Action
	Presence    *caveats.Presence // the strictest
	MaxValidity time.Duration
}

// TermsOf sorts a ticket's caveats.
func TermsOf(all []macaroon.Caveat) Terms {
	t := Terms{MaxValidity: Forever}
	for _, caveat := range all {
		switch c := caveat.(type) {
		case *caveats.Review:
			t.Reviews = append(t.Reviews, c)
		case *auth.MaxValidity:
			t.MaxValidity = min(t.MaxValidity, DurationOf(*c))
		case *caveats.Presence:
			if t.Presence == nil || c.Passkey {
				t.Presence = c
			}
		case *caveats.Requester:
			takeFirst(&t, &t.Requester, c)
		case *caveats.Action:
			takeFirst(&t, &t.Action, c)
		default:
			t.Conditions = append(t.Conditions, c)
		}
	}
	return t
}

func takeFirst[C comparableCaveat](t *Terms, place *C, c C) {
	if *place == *new(C) {
		*place = c
	} else {
		t.Conditions = append(t.Conditions, c)
	}
}

type comparableCaveat interface {
	comparable
	macaroon.Caveat
}

// DurationOf returns the limit, or Forever if that is less.
func DurationOf(seconds auth.MaxValidity) time.Duration {
	return time.Duration(min(seconds, auth.MaxValidity(Forever/time.Second))) * time.Second
}

// NeedsReview reports whether other people decide, rather than one visitor.
func (t Terms) NeedsReview() bool { return len(t.Reviews) > 0 }

// RequesterAsks reports whether the ticket's Requester asks for a review, and no visitor.
func (t Terms) RequesterAsks() bool { return t.NeedsReview() && t.Requester != nil }

// CanBeRemembered reports whether an earlier approval by the same person may serve for this one.
func (t Terms) CanBeRemembered() bool {
	return !t.NeedsReview() && t.Action == nil && t.Presence == nil
}

// CheckAccess returns nil only if the discharge may be for somebody with this access.
func (t Terms) CheckAccess(access macaroon.Access) error {
	if err := token.Allow(t.Conditions, access); err != nil {
		return fmt.Errorf("the ticket's caveats rule them out: %w", err)
	}
	return nil
}

// Check says why nobody could ever approve the ticket, if that is so.
func (t Terms) Check(now time.Time) error {
	if err := token.Walk(t.Conditions, checkPlace); err != nil {
		return err
	}
	begins, ends := windowOverlap(t.Conditions)
	switch {
	case now.After(time.Unix(ends, 0)):
		return errors.New("the time to approve it ended at " + time.Unix(ends, 0).UTC().Format(time.RFC3339))
	case begins > ends:
		return errors.New("the time to approve it ends before it begins")
	case t.MaxValidity <= 0:
		return errors.New("its MaxValidity gives a discharge no time")
	case t.Requester != nil && t.Requester.ID == "":
		return errors.New("its Requester has no ID")
	}
	askers := []string{""} // the addresses that the one who asks might have
	for _, caveat := range t.Conditions {
		switch c := caveat.(type) {
		case *macaroon.UnregisteredCaveat:
			return fmt.Errorf("it has a caveat of type %d, which this server does not know", c.Type)
		case *caveats.Group:
			if !namesAGroup(c.Names) {
				return errors.New("its Group names no group")
			}
		case *caveats.User:
			if askers[0] == "" {
				askers = slices.Clone(c.Emails)
			}
			if askers = slices.DeleteFunc(askers, func(a string) bool { return !listed(c.Emails, a) }); len(askers) == 0 {
				return errors.New("no address is allowed by each User that it has")
			}
		}
	}
	var err error
	for _, address := range askers {
		if err = t.checkReviews(Party{Person: caveats.Person{Email: address}}); err == nil {
			break
		}
	}
	return err
}

func checkPlace(c macaroon.Caveat) error {
	switch c.(type) {
	case *caveats.Review, *caveats.Requester, *caveats.Action, *caveats.Presence, *caveats.Vouched:
		return fmt.Errorf("it has a %s too many, or one out of place", c.Name())
	}
	return nil
}

// checkReviews finds a review that could never finish if the party asked for it.
func (t Terms) checkReviews(requester Party) error {
	for _, review := range t.Reviews {
		if review.Approvals < 0 || review.Approvals > maxApprovals {
			return fmt.Errorf("it asks for %d approvals, and a review can have 1 to %d", review.Approvals, maxApprovals)
		}
		needed, others := max(review.Approvals, 1), []string(nil)
		for _, address := range review.Emails {
			if len(others) < needed && address != "" && !requester.has(address) && !listed(others, address) {
				others = append(others, address)
			}
		}
		if !namesAGroup(review.Groups) && len(others) < needed {
			return fmt.Errorf("it lists too few reviewers: %d must approve, and it has %d besides whoever asks", needed, len(others))
		}
	}
	return nil
}

func namesAGroup(names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return name != "" })
}

// listed is the one rule for addresses: that of caveats.User.
func listed(addresses []string, address string) bool {
	return (&caveats.User{Emails: addresses}).Prohibits(&caveats.Person{Email: address}) == nil
}

// reviewsOpenTo returns the indexes of the reviews that list somebody with this access.
func (t Terms) reviewsOpenTo(access macaroon.Access) (indexes []int) {
	allows := func(c macaroon.Caveat) bool { return token.Allow([]macaroon.Caveat{c}, access) == nil }
	for i, review := range t.Reviews {
		if allows(&caveats.User{Emails: review.Emails}) || allows(&caveats.Group{Names: review.Groups}) {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// missingPerReview returns how many approvals each review still needs.
func (t Terms) missingPerReview(votes []Vote) []int {
	counts := make([]int, len(t.Reviews))
	for i, review := range t.Reviews {
		counts[i] = max(review.Approvals, 1)
		for _, v := range votes {
			if counts[i] > 0 && slices.Contains(v.Reviews, i) {
				counts[i]--
			}
		}
	}
	return counts
}

// Missing returns the fewest approvals that could meet all the reviews.
func (t Terms) Missing(votes []Vote) int { return slices.Max(t.missingPerReview(votes)) }
