package guard

import "github.com/superfly/macaroon"

// A verdict says how far a token got. A request gets the best of its tokens'.
type verdict int

const (
	misconfigured verdict = iota
	invalid
	forbidden
	undischarged // outranks forbidden, as this token might allow the action
	unavailable  // and this one might, with nothing more from the client
	granted
)

// An outcome is a verdict with the granting token's caveats and key ID, or with its reason.
type outcome struct {
	verdict   verdict
	caveats   []macaroon.Caveat
	fromCache bool // the caveats are those of a kept yes
	keyID     string
	reason    error
}

// keepBetter keeps the better of two outcomes, or the earlier of equals.
func (o *outcome) keepBetter(other outcome) {
	if other.verdict > o.verdict {
		*o = other
	}
}
