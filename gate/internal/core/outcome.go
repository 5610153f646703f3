package core

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/macfly-go/tp/internal/safetext"
)

// ErrCallerLeft is in the Cause of an outcome whose request's context ended first.
var ErrCallerLeft = errors.New("the caller left")

// A Kind is how a request fared at the gate.
type Kind int

// The kinds of outcome. Only Run lets a request through.
const (
	Failed    Kind = iota // bad input, a mistake in the settings, or an outage
	Challenge             // the caller must have the Token approved
	Waiting               // the review is still open, and the wait has ended
	Denied                // reviewers, or the third party, have refused
	Used                  // the approval has been used, so the request may have run
	Run                   // the request is approved, and must now run
)

// An Outcome is the gate's decision on one request.
type Outcome struct {
	Kind    Kind
	Status  int    // the HTTP status that fits, unless Kind is Run
	Message string // for the caller
	Cause   error  // for the log alone
	Token   string // of a Challenge
	Link    string // of a review that is still open; a secret

	RetryAfter time.Duration // of a 429 or 503; zero means a second

	ApprovalID string   // set once there is a token for the request
	ApprovedBy []string // set for Run
	Boundary   string   // set for Run, if the Request had one
}

// Failure returns the outcome of a request that fails with a status and a message.
func Failure(status int, message string) *Outcome {
	return &Outcome{Status: status, Message: message}
}

// InternalError returns a 500 that tells only the log its cause.
func InternalError(cause error) *Outcome {
	return &Outcome{Status: http.StatusInternalServerError, Message: "internal server error", Cause: cause}
}

func unavailable(message string, cause error) *Outcome {
	return &Outcome{Status: http.StatusServiceUnavailable, Message: message, Cause: cause}
}

func callerLeft(ctx context.Context) *Outcome {
	return unavailable("the request was cancelled, so "+notRun, fmt.Errorf("%w: %w", ErrCallerLeft, context.Cause(ctx)))
}

// IsFault reports whether the outcome needs an operator's attention.
func (o *Outcome) IsFault() bool {
	return o.Kind == Failed && o.Status >= http.StatusInternalServerError && !errors.Is(o.Cause, ErrCallerLeft)
}

// LogText says why a request did not run, with no secret.
func (o *Outcome) LogText() string {
	if o.Cause != nil {
		return safetext.Redact(o.Cause.Error())
	}
	return safetext.Redact(o.Message)
}
