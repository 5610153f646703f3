package core

import (
	"net/http"

	"github.com/macfly-go/tp/internal/safetext"
)

// A Kind is how a request fared at the gate.
type Kind int

// The kinds of outcome. Only Run lets a request through.
const (
	Failed    Kind = iota // bad input, a mistake in the settings, or an outage
	Challenge             // the caller must have the Token approved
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

	ApprovalID string   // set once there is a token for the request
	ApprovedBy []string // set for Run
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

// LogText says why a request did not run, with no secret.
func (o *Outcome) LogText() string {
	if o.Cause != nil {
		return safetext.Redact(o.Cause.Error())
	}
	return safetext.Redact(o.Message)
}
