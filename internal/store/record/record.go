// Package record holds what the Redis and PostgreSQL stores say alike about the
// record of a flow.
package record

import (
	"errors"
	"fmt"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/safetext"
)

// Timeout turns a database that hangs into one that is unavailable.
const Timeout = 10 * time.Second

var (
	// ErrCollected is the error of a flow that a poll has collected.
	ErrCollected = fmt.Errorf("%w: %w and collected", tp.ErrNotFound, tp.ErrAlreadyDecided)

	// ErrMalformed is the error of a record that breaks its own format.
	ErrMalformed = errors.New("the flow's record is malformed, and was left as it is")
)

// UnknownVersion returns the error of a record that another release wrote.
func UnknownVersion(version string) error {
	return fmt.Errorf("the flow's record has format version %q, which this release cannot read; it was left as it is",
		safetext.Shorten(version, 32))
}

// Unavailable returns the error of a database that did not do as it was asked.
func Unavailable(err error) error {
	return fmt.Errorf("%w: %w", tp.ErrStoreUnavailable, err)
}
