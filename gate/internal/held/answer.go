package held

import (
	"net/http"

	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/internal/wire"
)

// Answer writes the outcome of a request that does not run.
func Answer(w http.ResponseWriter, o *core.Outcome) {
	if o.Status == http.StatusServiceUnavailable || o.Status == http.StatusTooManyRequests {
		w.Header().Set(wire.HeaderRetryAfter, "1")
	}
	if o.Token == "" {
		wire.WriteError(w, o.Status, o.Message)
		return
	}
	wire.WriteChallenge(w, o.Message, o.Token)
}
