package tp

import (
	"fmt"
	"time"

	"github.com/macfly-go/tp/internal/client/exchange"
	"github.com/macfly-go/tp/internal/client/fetch"
	"github.com/macfly-go/tp/internal/client/source"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/wire"
)

// An Error is a third party's refusal or, with a status of 500 or more, its
// failure. [FirstParty.Authorize] uses it for a first party's. It is returned as
// *Error, and found with [errors.As].
type Error struct {
	// StatusCode is the HTTP status of the answer. It is 200 for a flow that
	// was refused after it began.
	StatusCode int
	// Msg is the reason. In a [Client]'s errors it has no control characters.
	Msg string
}

// Error returns Msg after "refused", or after "failed" if the status tells of a fault.
// It leaves out a 2xx status, with which a poll delivers a refusal.
func (e Error) Error() string {
	switch {
	case e.StatusCode/100 == 2:
		return "refused: " + e.Msg
	case wire.IsVerdict(e.StatusCode):
		return fmt.Sprintf("refused (HTTP %d): %s", e.StatusCode, e.Msg)
	}
	return fmt.Sprintf("failed (HTTP %d): %s", e.StatusCode, e.Msg)
}

// RetryAfter returns how long a [Client]'s error asks the caller to wait: a third party's Retry-After, or
// the rest of a [TokenSource]'s cooldown. If the error holds several waits, it returns the longest. It
// returns false if there is none.
func RetryAfter(err error) (time.Duration, bool) { return exchange.RetryAfter(err) }

func newError(status int, msg string) error { return &Error{status, msg} }

// Errors of a client.
var (
	// ErrMissingUserURLCallback means that a third party wants a person to
	// visit a page, and the client has no [WithUserURLCallback].
	ErrMissingUserURLCallback = fetch.ErrNoCallback

	// ErrTokenExpired means that every permission token of a [TokenSource] has
	// expired, so that no discharge can help.
	ErrTokenExpired = source.ErrTokenExpired
)

// Errors of a store, and of the calls that decide a flow. Test for them with
// [errors.Is].
var (
	// ErrNotFound means that a secret is unknown, or that its flow has expired
	// or been collected.
	ErrNotFound = flow.ErrNotFound

	// ErrAlreadyDecided means that an earlier decision stands. For a minute
	// after a flow is collected, its errors match both this and [ErrNotFound].
	ErrAlreadyDecided = flow.ErrAlreadyDecided

	// ErrStoreFull means that there is no room for another flow.
	ErrStoreFull = flow.ErrStoreFull

	// ErrStoreUnavailable means that the store could not be reached. The call
	// may have taken effect, and is safe to repeat.
	ErrStoreUnavailable = flow.ErrStoreUnavailable
)
