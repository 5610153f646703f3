package tp

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/store/secret"
)

const maxNote = 64 << 10

// ErrNoteChanged means that a flow's note is not the one that a change was based
// on. Read it again.
var ErrNoteChanged = flow.ErrNoteChanged

// A NoteChange is one step in a flow, for [TP.SwapNote].
type NoteChange struct {
	// Old is the note that the flow must still have. A new flow's is empty.
	Old []byte

	// New takes its place, and may have up to 64 KiB.
	New []byte

	// Lifetime, if positive, makes a flow that stays pending expire that long from
	// now. Only a [NoteStore] can do that.
	Lifetime time.Duration

	// Outcome, unless it is empty, decides the flow in the same step. It is
	// [EventApproved], with Caveats for the discharge, or [EventRefused] or
	// [EventWithdrawn], with a Message for the client.
	Outcome EventKind
	Caveats []macaroon.Caveat
	Message string
}

// Note returns what a user page has kept with its flow, such as who has approved
// so far, and the flow's outcome as in a [NoteChange]: empty while it is pending.
//
// Both can be read until a minute after the client has collected the result. So a
// caller whose decision met [ErrStoreUnavailable] can learn here what was stored.
func (tp *TP) Note(ctx context.Context, userSecret string) (note []byte, outcome EventKind, err error) {
	data, _, err := tp.peek(ctx, userSecret)
	if err != nil {
		return nil, "", fmt.Errorf("tp: %w", flowRef{secret: userSecret}.redact(err))
	}
	if data.ResponseStatus == 0 {
		return data.ResponseBody, "", nil
	}
	result, _ := flow.ParseResult(data.ResponseBody)
	return result.Note, EventKind(result.Outcome()), nil
}

// SwapNote makes a change in one atomic step, or else returns [ErrNoteChanged] or
// an error of [TP.DischargePoll]. Unless the Store is a [NoteStore], the step is
// atomic only among the calls of this TP.
//
// A replica from a release without notes hands a decided flow's note to the client
// that polls it, so encrypt what that client must not read.
func (tp *TP) SwapNote(ctx context.Context, userSecret string, change NoteChange) error {
	return tp.change(ctx, compare, secret.User, userSecret, change).err
}

// A ticketServer is a TP as package approval knows it.
type ticketServer TP

func (s *ticketServer) Change(ctx context.Context, userSecret string, c ticket.Change) (string, error) {
	mode := compare
	if c.Overwrite {
		mode = overwrite
	}
	done := (*TP)(s).change(ctx, mode, secret.User, userSecret, NoteChange{c.Old, c.New, c.Lifetime, EventKind(c.Outcome), c.Caveats, c.Message})
	return done.discharge, done.err
}

func (s *ticketServer) Discharge(w http.ResponseWriter, r *http.Request, caveats []macaroon.Caveat) string {
	return (*TP)(s).discharge(w, r, false, caveats)
}

func (s *ticketServer) Start(w http.ResponseWriter, r *http.Request, note []byte, reply ticket.Reply) {
	(*TP)(s).start(w, r, false, note, reply)
}

// peek reads a flow, even in the minute after its collection.
func (tp *TP) peek(ctx context.Context, userSecret string) (data *StoreData, collected bool, err error) {
	store, err := tp.store()
	if err != nil {
		return nil, false, err
	}
	data, err = store.GetByUserSecret(ctx, userSecret)
	if collected = errors.Is(err, ErrAlreadyDecided); collected {
		data, err = tp.notes(store).PeekByUserSecret(ctx, userSecret)
	}
	return data, collected, err
}
