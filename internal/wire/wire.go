// Package wire has the protocol's names and JSON: all that a client and a server
// share.
package wire

import (
	"net/http"
	"strconv"
	"strings"
	"time"
)

// The protocol's paths, below a third party's location.
const (
	InitPath       = "/.well-known/macfly/3p"
	PollPathPrefix = InitPath + "/poll/"
)

// Header names, in the spelling of an [net/http.Header]'s keys.
const (
	HeaderIdempotencyKey = "Idempotency-Key"
	HeaderPrefer         = "Prefer"
	HeaderRetryAfter     = "Retry-After"
	HeaderChallenge      = "Www-Authenticate"

	HeaderApproval         = "Approval"
	HeaderApprovalRequired = "Approval-Required"
	HeaderApprovalPending  = "Approval-Pending"
	HeaderApprovalReason   = "Approval-Reason"
)

// ApprovalAsk, as an Approval header, gets a challenge even from a gate that waits.
const ApprovalAsk = "ask"

// A first party's challenges.
const (
	ChallengeDischargeRequired = `FlyV1 error="discharge_required"`
	ChallengeInvalidToken      = `FlyV1 error="invalid_token"`
)

// Other names.
const (
	ParamReturnTo = "return_to"
	ContentJSON   = "application/json"
	ByteOrderMark = "\ufeff"
)

// An InitRequest is the body of an init request, as a client writes it.
type InitRequest struct {
	Ticket []byte `json:"ticket"`
	Reason string `json:"reason,omitempty"`
}

// An Answer is the body of a third party's response.
type Answer struct {
	Error           string       `json:"error,omitempty"`
	Discharge       string       `json:"discharge,omitempty"`
	PollURL         string       `json:"poll_url,omitempty"`
	ReviewURL       string       `json:"review_url,omitempty"`
	UserInteractive *Interaction `json:"user_interactive,omitempty"`
	Withdrawable    bool         `json:"withdrawable,omitempty"`
}

// An Interaction is the URLs of a user-interactive flow.
type Interaction struct {
	UserURL string `json:"user_url"`
	PollURL string `json:"poll_url"`
}

// A Challenge is the body of a gate's answer to a request that needs approval.
type Challenge struct {
	Error string `json:"error"`
	Token string `json:"approval_token"`
}

// ParseSeconds reads a header's count of seconds. One that is too large to hold
// is taken for over a century.
func ParseSeconds(text string) (time.Duration, bool) {
	if text == "" || strings.Trim(text, "0123456789") != "" {
		return 0, false
	}
	seconds, _ := strconv.ParseUint(text, 10, 32) // out of range gives the largest value
	return time.Duration(seconds) * time.Second, true
}

// IsVerdict reports whether an answer's status judges the request, rather than tells
// of a fault, a wrong address or a flow that has expired.
func IsVerdict(status int) bool {
	switch status {
	case http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusRequestTimeout:
		return false
	}
	return status < http.StatusInternalServerError && status/100 != 3
}
