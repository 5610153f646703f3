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

// The Server is all that package approval asks of a TP beyond its API. Each [Request] has it.
type Server interface {
	// Change is SwapNote. It returns the discharge that it made, even if the write failed.
	Change(ctx context.Context, userSecret string, c Change) (discharge string, err error)

	// Discharge is RespondDischarge, for a ticket that the page has judged itself. It
	// returns "" if it answered with an error.
	Discharge(w http.ResponseWriter, r *http.Request, caveats []macaroon.Caveat) string

	// Start begins a flow that has the note, and answers with what reply returns. If that
	// is an error, the flow is deleted.
	Start(w http.ResponseWriter, r *http.Request, note []byte, reply Reply)
}

// A Reply makes the answer to the init request that has started a flow.
type Reply func(t *Request, userSecret, pollURL string) (wire.Answer, error)

// ForPoll is the Reply that has the client poll.
func ForPoll(_ *Request, _, pollURL string) (wire.Answer, error) {
	return wire.Answer{PollURL: pollURL}, nil
}

// ForVisit returns the Reply that has the client send its user to the flow's page.
func ForVisit(pages route.Munger) Reply {
	return func(t *Request, userSecret, pollURL string) (wire.Answer, error) {
		userURL, err := route.UserURL(pages, userSecret, t.PagesBelow)
		return wire.Answer{UserInteractive: &wire.Interaction{UserURL: userURL, PollURL: pollURL}}, err
	}
}

// A Change is the root package's NoteChange, and one thing more.
type Change struct {
	Old, New []byte
	Lifetime time.Duration
	Outcome  flow.Outcome
	Message  string
	Caveats  []macaroon.Caveat

	// Overwrite decides through the store's update, whatever the note. It is for plain
	// decisions, since a type that embeds a built-in store to see or change them may
	// know no other method.
	Overwrite bool
}

// A ClientObserver is the seam's other direction: a user page that TP.Handler tells what
// clients do with its flows.
type ClientObserver interface {
	// Collecting is called before a poll is answered with a discharge.
	Collecting(w http.ResponseWriter, note []byte)

	// Withdrawn is called after a client's withdrawal has been answered.
	Withdrawn(ctx context.Context, flowID string, sealedTicket, note []byte)
}
