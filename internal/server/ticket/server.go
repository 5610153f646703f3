package ticket

import (
	"context"
	"net/http"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/server/route"
	"github.com/macfly-go/tp/internal/wire"
)

// A Server gives package approval the unexported operations of a TP. Each [Request] has one.
type Server interface {
	// Change is like TP.SwapNote. It returns any discharge that it made, even if the write failed.
	Change(ctx context.Context, userSecret string, c Change) (discharge string, err error)

	// Discharge is like TP.RespondDischarge, for a ticket whose caveats the page has already checked.
	// It returns the discharge, or "" if it answered with an error.
	Discharge(w http.ResponseWriter, r *http.Request, caveats []macaroon.Caveat) string

	// Start creates a flow with the note, and answers with what reply returns. If reply fails, the
	// flow is deleted.
	Start(w http.ResponseWriter, r *http.Request, note []byte, reply Reply)
}

// A Reply makes the answer to the init request that has started a flow.
type Reply func(t *Request, userSecret, pollURL string) (wire.Answer, error)

// ForPoll is the Reply that tells the client to poll.
func ForPoll(_ *Request, _, pollURL string) (wire.Answer, error) {
	return wire.Answer{PollURL: pollURL}, nil
}

// ForVisit returns the Reply that tells the client to send its user to the flow's page.
func ForVisit(pages route.Munger) Reply {
	return func(t *Request, userSecret, pollURL string) (wire.Answer, error) {
		userURL, err := route.UserURL(pages, userSecret, t.PagesBelow)
		return wire.Answer{UserInteractive: &wire.Interaction{UserURL: userURL, PollURL: pollURL}}, err
	}
}

// A Change is the root package's NoteChange, plus Overwrite.
type Change struct {
	Old, New []byte
	Lifetime time.Duration
	Outcome  flow.Outcome
	Message  string
	Caveats  []macaroon.Caveat

	// Overwrite stores the decision with Store.UpdateByUserSecret, without comparing notes. It is for
	// flows with no review: an application may wrap a built-in store and override only that method to
	// see its decisions.
	Overwrite bool
}

// A ClientObserver is a user page that TP.Handler tells when a client collects or withdraws.
type ClientObserver interface {
	// Collecting is called before a poll is answered with a discharge.
	Collecting(w http.ResponseWriter, note []byte)

	// Withdrawn is called after a client's withdrawal has been answered.
	Withdrawn(ctx context.Context, flowID string, sealedTicket, note []byte)
}
