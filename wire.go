package tp

import (
	"strconv"
	"strings"
	"time"
)

// The protocol's paths, below a third party's location.
const (
	InitPath       = "/.well-known/macfly/3p"
	PollPathPrefix = "/.well-known/macfly/3p/poll/"
)

const (
	headerIdempotencyKey = "Idempotency-Key"
	headerPrefer         = "Prefer"
	headerRetryAfter     = "Retry-After"
	headerChallenge      = "Www-Authenticate"

	challengeDischargeRequired = `FlyV1 error="discharge_required"`
	challengeInvalidToken      = `FlyV1 error="invalid_token"`

	paramReturnTo = "return_to"
	contentJSON   = "application/json"
	byteOrderMark = "\ufeff"

	// What lies around the base64 of the ticket in the usual init request.
	initRequestOpen  = `{"ticket":"`
	initRequestClose = `"}`
)

// An answer is the body of a third party's response.
type answer struct {
	Error           string       `json:"error,omitempty"`
	Discharge       string       `json:"discharge,omitempty"`
	PollURL         string       `json:"poll_url,omitempty"`
	UserInteractive *interaction `json:"user_interactive,omitempty"`
}

type interaction struct {
	UserURL string `json:"user_url"`
	PollURL string `json:"poll_url"`
}

// parseSeconds reads a header's count of seconds. One that is too large to hold
// is taken for over a century.
func parseSeconds(text string) (time.Duration, bool) {
	if text == "" || strings.Trim(text, "0123456789") != "" {
		return 0, false
	}
	seconds, _ := strconv.ParseUint(text, 10, 32) // out of range gives the largest value
	return time.Duration(seconds) * time.Second, true
}
