package review

import (
	"slices"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/policy"
	"github.com/macfly-go/tp/internal/token"
)

// Terms are what a ticket demands.
type Terms struct{ policy.Terms }

// TermsOf sorts a ticket's caveats.
func TermsOf(all []macaroon.Caveat) Terms { return Terms{policy.Of(all)} }

// RequesterAsks reports whether the review starts with the client's init request, on behalf
// of the ticket's Requester. Otherwise a visitor starts it on the page.
func (t Terms) RequesterAsks() bool { return t.NeedsReview() && t.Requester != nil }

// CanBeRemembered reports whether a person's earlier approval may stand in for a new one.
func (t Terms) CanBeRemembered() bool {
	return !t.NeedsReview() && t.Action == nil && t.Presence == nil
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

// Missing returns the fewest further approvals that could complete all the reviews.
func (t Terms) Missing(votes []Vote) int { return slices.Max(t.missingPerReview(votes)) }
