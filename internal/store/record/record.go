// Package record has the errors and the timeout that redisstore and pgstore share.
package record

import (
	"errors"
	"fmt"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/safetext"
)

// Timeout bounds each call to a database.
const Timeout = 10 * time.Second

var (
	// ErrCollected is the error of a flow that a poll has collected.
	ErrCollected = fmt.Errorf("%w: %w and collected", tp.ErrNotFound, tp.ErrAlreadyDecided)

	// ErrMalformed is the error of a record that does not follow its format.
	ErrMalformed = errors.New("the flow's record is malformed, and was left as it is")
)

// UnknownVersion returns the error of a record that another release wrote.
func UnknownVersion(version string) error {
	return fmt.Errorf("the flow's record has format version %q, which this release cannot read; it was left as it is",
		safetext.Shorten(version, 32))
}

// Unavailable wraps a database's error in tp.ErrStoreUnavailable.
func Unavailable(err error) error {
	return fmt.Errorf("%w: %w", tp.ErrStoreUnavailable, err)
}
