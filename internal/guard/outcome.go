package guard

import "github.com/superfly/macaroon"

// A verdict is the result for one token, from worst to best. A request gets its tokens' best.
type verdict int

const (
	misconfigured verdict = iota
	invalid
	forbidden
	undischarged // better than forbidden: with a discharge, this token might allow the request
	unavailable  // better still: this token might allow it once the outage ends
	granted
)

// An outcome is a verdict with the granting token's caveats and key ID, or with its reason.
type outcome struct {
	verdict   verdict
	caveats   []macaroon.Caveat
	fromCache bool // the caveats come from a cached verification
	keyID     string
	reason    error
}

// keepBetter keeps the better of two outcomes, or the earlier of equals.
func (o *outcome) keepBetter(other outcome) {
	if other.verdict > o.verdict {
		*o = other
	}
}
