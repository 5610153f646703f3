package approval

import (
	"time"

	"github.com/macfly-go/tp/approval/internal/review"
)

// Page.Caveats may end a discharge before the ticket's Span does. People are always told
// the shorter time, since that is what they grant. Both methods return "" if there is no Span.

// grantedSpan returns the time that was fixed when the review was asked for. Without a
// review, it returns the most that the ticket allows.
func (f *flowState) grantedSpan(n *review.Note) string { return spanOf(f.terms, n) }

func spanOf(t review.Terms, n *review.Note) string {
	switch {
	case t.Span == nil:
		return ""
	case n.Grant != nil:
		return inWords(min(t.MaxValidity, n.Grant.Duration()))
	default:
		return inWords(t.MaxValidity)
	}
}

// offeredSpan returns the time that the visitor would get, where nobody has asked for a review.
func (f *flowState) offeredSpan() (string, error) {
	if f.terms.Span == nil {
		return "", nil
	}
	all, err := f.Caveats(f.r, f.visitor)
	return inWords(min(f.terms.MaxValidity, review.TimeLeft(all, time.Now().Truncate(time.Second)))), err
}
