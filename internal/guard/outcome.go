package guard

import (
	"net/http"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

// A verdict says how far a token got. A request gets the best of its tokens'.
type verdict int

const (
	misconfigured verdict = iota
	invalid
	forbidden
	undischarged // outranks forbidden, as this token might allow the action
	unavailable  // and this one might, with nothing more from the client
	granted
)

// An outcome is a verdict with the granting token's caveats and key ID, or with its reason.
type outcome struct {
	verdict verdict
	caveats []macaroon.Caveat
	kept    bool // the caveats are those of a kept yes
	keyID   string
	reason  error
}

// consider keeps the better of two outcomes, or the earlier of equals.
func (o *outcome) consider(other outcome) {
	if other.verdict > o.verdict {
		*o = other
	}
}

var denials = [...]struct {
	status                 int
	message, header, value string
}{
	misconfigured: {http.StatusInternalServerError, "internal server error", "", ""},
	invalid:       {http.StatusUnauthorized, "the token is missing, invalid or expired", wire.HeaderChallenge, wire.ChallengeInvalidToken},
	forbidden:     {http.StatusForbidden, "the token does not allow this request", "", ""},
	undischarged:  {http.StatusUnauthorized, "a discharge is missing or has expired", wire.HeaderChallenge, wire.ChallengeDischargeRequired},
	unavailable:   {http.StatusServiceUnavailable, "temporarily unavailable: try again", wire.HeaderRetryAfter, "1"},
}

const maxLoggedReason = 512

// deny answers a request that no token grants. Only the log is told the reason.
func (g *Guard) deny(w http.ResponseWriter, r *http.Request, o outcome) {
	denial := &denials[o.verdict]
	if g.Log != nil {
		level := logrus.InfoLevel
		if denial.status >= http.StatusInternalServerError {
			level = logrus.ErrorLevel
		}
		reason := safetext.Shorten(safetext.Redact(o.reason.Error()), maxLoggedReason)
		g.Log.WithFields(logrus.Fields{"status": denial.status, logrus.ErrorKey: reason}).WithContext(r.Context()).Log(level, "tp: denied")
	}
	if denial.header != "" {
		w.Header().Set(denial.header, denial.value)
	}
	wire.WriteError(w, denial.status, denial.message)
}
