// Package flow has what the third party's engines know of a stored flow. The root
// package exports its errors, and gives their meanings.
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

// IsTemporary reports whether err says nothing about the flow itself.
func IsTemporary(err error) bool {
	return errors.Is(err, ErrStoreUnavailable) || errors.Is(err, ErrStoreFull) ||
		errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
}
