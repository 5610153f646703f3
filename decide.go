package tp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/store/secret"
)

// A withdrawal is tried again only if the flow's note changed meanwhile.
const maxWithdrawalTries = 64

// DischargePoll approves the flow that [TP.RespondPoll] started, with a
// discharge that carries the caveats. The first decision is final: a later one
// returns [ErrAlreadyDecided]. A flow that is gone returns [ErrNotFound].
//
// A call that returns [ErrStoreUnavailable] may have taken effect. If repeating it returns
// ErrAlreadyDecided, the stored decision may be your own. [TP.Note] and the flow's [EventCollected] tell
// which it was.
func (tp *TP) DischargePoll(ctx context.Context, pollSecret string, caveats ...macaroon.Caveat) error {
	return tp.change(ctx, overwrite, secret.Poll, pollSecret, NoteChange{Outcome: EventApproved, Caveats: caveats}).err
}

// AbortPoll refuses the flow that [TP.RespondPoll] started, with a message for
// the client. Its errors are those of [TP.DischargePoll].
func (tp *TP) AbortPoll(ctx context.Context, pollSecret string, message string) error {
	return tp.change(ctx, overwrite, secret.Poll, pollSecret, NoteChange{Outcome: EventRefused, Message: message}).err
}

// DischargeUserInteractive is [TP.DischargePoll] for a user secret. It fails if
// ctx is that of a visit to the flow's page that [TP.RespondError] has refused.
func (tp *TP) DischargeUserInteractive(ctx context.Context, userSecret string, caveats ...macaroon.Caveat) error {
	return tp.change(ctx, overwrite, secret.User, userSecret, NoteChange{Outcome: EventApproved, Caveats: caveats}).err
}

// AbortUserInteractive is [TP.AbortPoll] for a user secret.
func (tp *TP) AbortUserInteractive(ctx context.Context, userSecret string, message string) error {
	return tp.change(ctx, overwrite, secret.User, userSecret, NoteChange{Outcome: EventRefused, Message: message}).err
}

// withdraw ends a flow at its client's request. It leaves the note unchanged, and returns it.
func (tp *TP) withdraw(ctx context.Context, pollSecret string, followed bool) (ref flowRef, note []byte, err error) {
	mode := compareIfNoted
	if followed { // the page must be told of the note, even one that is being written now
		mode = compare
	}
	for try := 1; ; try++ {
		before, _, err := tp.write(ctx, mode, secret.Poll, pollSecret, NoteChange{Old: note, New: note, Outcome: EventWithdrawn})
		if !errors.Is(err, ErrNoteChanged) || try == maxWithdrawalTries {
			return flowRef{pollSecret, before.Ticket}, note, err
		}
		note = before.ResponseBody
	}
}

// A writeMode says whether a write depends on the flow's note. One that does not uses the store's Update
// methods, not Swap. A user's store may embed a built-in one and override only Update.
type writeMode int

const (
	overwrite writeMode = iota
	compare
	compareIfNoted
)

type changed struct {
	discharge string
	err       error
}

// change makes a change in a flow, and reports it.
func (tp *TP) change(ctx context.Context, mode writeMode, role secret.Role, text string, c NoteChange) changed {
	before, discharge, err := tp.write(ctx, mode, role, text, c)
	ref := flowRef{text, before.Ticket}
	switch {
	case errors.Is(err, ErrNoteChanged): // the caller tries again
	case errors.Is(err, ErrAlreadyDecided), errors.Is(err, ErrNotFound):
		tp.emit(ctx, ref, Event{Kind: EventInvalid, Err: err})
	case err != nil:
		tp.emit(ctx, ref, Event{Kind: EventFailed, Err: err})
	case c.Outcome == EventRefused:
		tp.emit(ctx, ref, Event{Kind: EventRefused, Err: &Error{http.StatusOK, cmp.Or(c.Message, flow.DefaultRefusal)}})
	case c.Outcome != "":
		tp.emit(ctx, ref, Event{Kind: c.Outcome})
	}
	if err != nil {
		err = fmt.Errorf("tp: %w", ref.redact(err))
	}
	return changed{discharge, err}
}

// write stores a change. It returns the flow as it was read, if it got that far.
func (tp *TP) write(ctx context.Context, mode writeMode, role secret.Role, text string, c NoteChange) (before StoreData, discharge string, err error) {
	store, err := tp.store()
	if err != nil {
		return before, "", err
	}
	if len(c.New) > maxNote {
		return before, "", fmt.Errorf("the note has %d bytes, and the limit is %d", len(c.New), maxNote)
	}
	notes := tp.notes(store)
	get, update, swap := store.GetByPollSecret, store.UpdateByPollSecret, notes.SwapByPollSecret
	if role == secret.User {
		get, update, swap = store.GetByUserSecret, notes.UpdateByUserSecret, notes.SwapByUserSecret
	}
	current, err := get(ctx, text)
	if err != nil {
		return before, "", err
	}
	before = *current
	if c.Outcome == "" {
		return before, "", swap(ctx, text, c.Old, &StoreData{Ticket: before.Ticket, ResponseBody: c.New}, c.Lifetime)
	}

	result, err := flow.NewResult(flow.Outcome(c.Outcome), c.New, c.Message)
	if c.Outcome == EventApproved {
		result.Discharge, err = tp.approve(ctx, text, before.Ticket, c.Caveats)
	}
	if err != nil {
		return before, "", err
	}
	decided := &StoreData{Ticket: before.Ticket, ResponseStatus: http.StatusOK, ResponseBody: result.Body()}
	if mode == compare || mode == compareIfNoted && len(before.ResponseBody) > 0 {
		return before, result.Discharge, swap(ctx, text, c.Old, decided, 0)
	}
	return before, result.Discharge, update(ctx, text, decided)
}

// approve returns the discharge for the flow that has the secret and the ticket.
func (tp *TP) approve(ctx context.Context, text string, sealed []byte, caveats []macaroon.Caveat) (string, error) {
	if visit, err := ticket.From(ctx); err == nil && visit.UserSecret == text && visit.Refused.Load() {
		return "", errors.New("this visit was refused by RespondError, and so cannot approve: is a return missing?")
	}
	t, err := tp.open(ctx, sealed)
	if err != nil {
		return "", err
	}
	return t.Discharge(caveats)
}
