// Package ledger has a gate's ledger in memory, and the rule that all ledgers share.
package ledger

import (
	"errors"
	"time"
)

var errExpired = errors.New("the time until which the approval would be remembered has passed")

// Remaining returns how long to remember an ID. A database is given this in place
// of a time, so its clock need not agree with the gate's. A time that has passed
// is an error, as an earlier use may have been forgotten.
func Remaining(until time.Time) (time.Duration, error) {
	if left := time.Until(until); left > 0 {
		return left, nil
	}
	return 0, errExpired
}
