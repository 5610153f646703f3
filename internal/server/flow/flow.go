// Package flow has the types and errors of a stored flow, for the packages below the root. The root
// package exports and documents the errors.
package flow

import (
	"context"
	"errors"
	"fmt"
)

// Data has the shape of the root package's StoreData.
type Data = struct {
	Ticket         []byte
	ResponseStatus int
	ResponseBody   []byte
}

// The errors of a store.
var (
	ErrNotFound         = errors.New("flow not found")
	ErrAlreadyDecided   = errors.New("flow already decided")
	ErrStoreFull        = errors.New("store is full")
	ErrStoreUnavailable = errors.New("store is unavailable")
	ErrNoteChanged      = errors.New("the flow's note has changed")
	ErrCollected        = fmt.Errorf("%w: %w and collected", ErrNotFound, ErrAlreadyDecided)
)

// IsTemporary reports whether err is a passing failure, so that the flow may still exist.
func IsTemporary(err error) bool {
	return errors.Is(err, ErrStoreUnavailable) || errors.Is(err, ErrStoreFull) ||
		errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
}
