package guard

import (
	"net/http"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

const maxReasonLength = 512

// A Denial is the error for a request that no token grants. Status, Message and Challenge are
// for the caller. Its Error method gives the private reason, which is for logs.
type Denial struct {
	Status    int
	Message   string
	Challenge string // the WWW-Authenticate header, or empty

	// Wrapped holds the root package's public errors, for errors.Is and errors.As. Users need them
	// because they cannot import Denial itself.
	Wrapped []error

	reason error
}

var denials = [...]Denial{
	misconfigured: {Status: http.StatusInternalServerError, Message: "internal server error"},
	invalid:       {Status: http.StatusUnauthorized, Message: "the token is missing, invalid or expired", Challenge: wire.ChallengeInvalidToken},
	forbidden:     {Status: http.StatusForbidden, Message: "the token does not allow this request"},
	undischarged:  {Status: http.StatusUnauthorized, Message: "a discharge is missing or has expired", Challenge: wire.ChallengeDischargeRequired},
	unavailable:   {Status: http.StatusServiceUnavailable, Message: "temporarily unavailable: try again"},
}

func (o outcome) denial() Denial {
	d := denials[o.verdict]
	d.reason = o.reason
	return d
}

// Error returns the private reason, shortened and with any token taken out.
func (d *Denial) Error() string {
	return safetext.Shorten(safetext.Redact(d.reason.Error()), maxReasonLength)
}

func (d *Denial) Unwrap() []error { return d.Wrapped }

// ServeHTTP sends the denial to the caller, without the private reason.
func (d *Denial) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	if d.Challenge != "" {
		w.Header().Set(wire.HeaderChallenge, d.Challenge)
	}
	if d.Status == http.StatusServiceUnavailable {
		w.Header().Set(wire.HeaderRetryAfter, "1")
	}
	wire.WriteError(w, d.Status, d.Message)
}

func (d *Denial) log(log logrus.FieldLogger, r *http.Request) {
	level := logrus.InfoLevel
	if d.Status >= http.StatusInternalServerError {
		level = logrus.ErrorLevel
	}
	log.WithFields(logrus.Fields{"status": d.Status, logrus.ErrorKey: d.Error()}).WithContext(r.Context()).Log(level, "tp: denied")
}
