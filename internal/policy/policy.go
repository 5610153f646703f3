// Package policy sorts the caveats of a ticket by what a third party must do about them,
// and finds tickets that nobody could ever approve. It has no clock and no I/O.
package policy

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/address"
	"github.com/macfly-go/tp/internal/token"
)

const (
	// MaxApprovals is the most that one Review may ask for.
	MaxApprovals = 10
	// Forever is longer than any limit that matters, and fits in a Duration.
	Forever = 100 * 365 * 24 * time.Hour
)

// Terms are a ticket's caveats, sorted.
type Terms struct {
	// Conditions must allow whoever asks. A second Requester, Action or Span stays here,
	// and so does one inside another caveat. It then allows nobody.
	Conditions  []macaroon.Caveat
	Reviews     []*caveats.Review
	Requester   *caveats.Requester
	Action      *caveats.Action
	Span        *caveats.Span
	Presence    *caveats.Presence // the strictest
	MaxValidity time.Duration     // the shortest MaxValidity or Span, or Forever
}

// Of sorts a ticket's caveats.
func Of(all []macaroon.Caveat) Terms {
	t := Terms{MaxValidity: Forever}
	for _, caveat := range all {
		switch c := caveat.(type) {
		case *caveats.Review:
			t.Reviews = append(t.Reviews, c)
		case *auth.MaxValidity:
			t.MaxValidity = min(t.MaxValidity, Seconds(uint64(*c)))
		case *caveats.Presence:
			if t.Presence == nil || c.Passkey {
				t.Presence = c
			}
		case *caveats.Requester:
			t.Requester = keepFirst(&t, t.Requester, c)
		case *caveats.Action:
			t.Action = keepFirst(&t, t.Action, c)
		case *caveats.Span:
			t.Span = keepFirst(&t, t.Span, c)
			t.MaxValidity = min(t.MaxValidity, Seconds(c.Seconds))
		default:
			t.Conditions = append(t.Conditions, c)
		}
	}
	return t
}

// keepFirst returns c if there is no first yet. Otherwise it adds c to the conditions.
func keepFirst[C macaroon.Caveat](t *Terms, first, c C) C {
	if token.IsNil(first) {
		return c
	}
	t.Conditions = append(t.Conditions, c)
	return first
}

// Seconds returns n seconds, or Forever if that is less.
func Seconds(n uint64) time.Duration {
	return time.Duration(min(n, uint64(Forever/time.Second))) * time.Second
}

// NeedsReview reports whether other people decide, rather than one visitor alone.
func (t Terms) NeedsReview() bool { return len(t.Reviews) > 0 }

// CheckAccess returns an error unless the conditions allow the access. Top-level validity
// windows go by now, and other conditions by the access's own clock.
func (t Terms) CheckAccess(access macaroon.Access, now time.Time) error {
	if begins, ends := WindowOverlap(t.Conditions); now.Unix() < begins || now.After(time.Unix(ends, 0)) {
		return fmt.Errorf("%w: the ticket is not valid at this time", macaroon.ErrUnauthorized)
	}
	if err := token.Allow(WithoutWindows(t.Conditions), access); err != nil {
		return fmt.Errorf("the ticket's caveats rule them out: %w", err)
	}
	return nil
}

// Check returns an error if nobody could ever approve the ticket.
func (t Terms) Check(now time.Time) error {
	if err := token.Walk(t.Conditions, checkPlace); err != nil {
		return err
	}
	begins, ends := WindowOverlap(t.Conditions)
	switch {
	case now.After(time.Unix(ends, 0)):
		return errors.New("the time to approve it ended at " + time.Unix(ends, 0).UTC().Format(time.RFC3339))
	case begins > ends:
		return errors.New("the time to approve it ends before it begins")
	case t.Span != nil && t.Action == nil:
		return errors.New("it has a Span, and no Action to say which requests that covers")
	case t.Span != nil && t.Span.Seconds == 0:
		return errors.New("its Span has no time")
	case t.MaxValidity <= 0:
		return errors.New("its MaxValidity gives a discharge no time")
	case t.Requester != nil && t.Requester.ID == "":
		return errors.New("its Requester has no ID")
	}
	askers := []string{""} // the addresses that could ask; "" stands for any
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
			if askers = slices.DeleteFunc(askers, func(a string) bool { return !address.In(c.Emails, a) }); len(askers) == 0 {
				return errors.New("no address is allowed by each User that it has")
			}
		}
	}
	var err error
	for _, asker := range askers {
		if err = t.CheckReviews(asker); err == nil {
			break
		}
	}
	return err
}

func checkPlace(c macaroon.Caveat) error {
	switch c.(type) {
	case *caveats.Review, *caveats.Requester, *caveats.Action, *caveats.Span, *caveats.Presence, *caveats.Vouched:
		return fmt.Errorf("it has a %s too many, or one out of place", c.Name())
	}
	return nil
}

// TooFewReviewers is the error for a Review that lists fewer people than must approve.
// Listed leaves out repeats and the requester.
type TooFewReviewers struct{ Needed, Listed int }

func (e *TooFewReviewers) Error() string {
	return fmt.Sprintf("it lists too few reviewers: %d must approve, and it has %d besides whoever asks", e.Needed, e.Listed)
}

// CheckReviews returns an error if a review could never finish for a requester who has
// these addresses.
func (t Terms) CheckReviews(requester ...string) error {
	for _, review := range t.Reviews {
		if review.Approvals < 0 || review.Approvals > MaxApprovals {
			return fmt.Errorf("it asks for %d approvals, and a review can have 1 to %d", review.Approvals, MaxApprovals)
		}
		needed, others := max(review.Approvals, 1), []string(nil)
		for _, a := range review.Emails {
			if len(others) < needed && a != "" && !address.In(requester, a) && !address.In(others, a) {
				others = append(others, a)
			}
		}
		if !namesAGroup(review.Groups) && len(others) < needed {
			return &TooFewReviewers{needed, len(others)}
		}
	}
	return nil
}

func namesAGroup(names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return name != "" })
}

// WindowOverlap returns the time that all top-level validity windows allow, in Unix seconds.
func WindowOverlap(all []macaroon.Caveat) (begins, ends int64) {
	ends = token.Never.Unix()
	for _, caveat := range all {
		if window, ok := caveat.(*macaroon.ValidityWindow); ok {
			begins, ends = max(begins, window.NotBefore), min(ends, window.NotAfter)
		}
	}
	return begins, ends
}

// WithoutWindows returns a copy of the caveats without the top-level validity windows.
func WithoutWindows(all []macaroon.Caveat) []macaroon.Caveat {
	return slices.DeleteFunc(slices.Clone(all), func(c macaroon.Caveat) bool {
		_, isWindow := c.(*macaroon.ValidityWindow)
		return isWindow
	})
}
