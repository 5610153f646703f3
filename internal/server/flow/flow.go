// Package flow has the types and errors of a stored flow, for the packages below the root. The root
// package exports and documents the errors that users can test for.
package flow

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/macfly-go/tp/internal/safetext"
)

// Data has the shape of the root package's StoreData.
type Data = struct {
	Ticket         []byte
	ResponseStatus int
	ResponseBody   []byte
}

// StoreTimeout bounds each call to a database.
const StoreTimeout = 10 * time.Second

// The errors of a store.
var (
	ErrNotFound         = errors.New("flow not found")
	ErrAlreadyDecided   = errors.New("flow already decided")
	ErrStoreFull        = errors.New("store is full")
	ErrStoreUnavailable = errors.New("store is unavailable")
	ErrNoteChanged      = errors.New("the flow's note has changed")
	ErrCollected        = fmt.Errorf("%w: %w and collected", ErrNotFound, ErrAlreadyDecided)
	ErrMalformed        = errors.New("the flow's record is malformed, and was left as it is")
)

// IsTemporary reports whether err is a temporary failure, so that the flow may still exist.
func IsTemporary(err error) bool {
	return errors.Is(err, ErrStoreUnavailable) || errors.Is(err, ErrStoreFull) ||
		errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
}

// UnknownVersion returns the error of a record that another release wrote.
func UnknownVersion(version string) error {
	return fmt.Errorf("the flow's record has format version %q, which this release cannot read; it was left as it is",
		safetext.Shorten(version, 32))
}

// Unavailable wraps a database's error in ErrStoreUnavailable.
func Unavailable(err error) error { return fmt.Errorf("%w: %w", ErrStoreUnavailable, err) }
