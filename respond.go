package tp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/server/route"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/internal/wire"
)

// CaveatsFromRequest returns the caveats of the request's ticket: what the
// third party is asked to check. Outside [TP.InitRequestMiddleware] and
// [TP.UserRequestMiddleware] it returns an error.
func CaveatsFromRequest(r *http.Request) ([]macaroon.Caveat, error) {
	t, err := ticket.From(r.Context())
	if err != nil {
		return nil, fmt.Errorf("tp: %w", err)
	}
	return slices.Clone(t.Caveats), nil
}

// ReasonFromRequest returns why the client says that it asks, or "" if r is no init
// request or has no reason. It is plain text of up to 500 characters, which nothing has checked.
func ReasonFromRequest(r *http.Request) string {
	if t, err := ticket.From(r.Context()); err == nil {
		return t.Reason
	}
	return ""
}

// ClearCaveats returns nil only if every caveat of the request's ticket allows
// access. A caveat of an unknown type allows nothing. Call it before approving:
// a handler that ignores the ticket's caveats vouches for anyone.
func ClearCaveats(r *http.Request, access macaroon.Access) error {
	t, err := ticket.From(r.Context())
	if err != nil {
		return fmt.Errorf("tp: %w", err)
	}
	if err := token.Allow(t.Caveats, access); err != nil {
		return err
	}
	t.Cleared.Store(true)
	return nil
}

// RespondDischarge answers an init request with a discharge that carries the
// caveats. Include a [macaroon.ValidityWindow], or it never expires. On the page of
// a flow that has been decided, it answers with an error instead.
//
// A request gets one answer. After any Respond method, later ones write nothing,
// start nothing, and report an [EventFailed].
func (tp *TP) RespondDischarge(w http.ResponseWriter, r *http.Request, caveats ...macaroon.Caveat) {
	tp.discharge(w, r, tp.Strict, caveats)
}

func (tp *TP) discharge(w http.ResponseWriter, r *http.Request, mustBeCleared bool, caveats []macaroon.Caveat) string {
	t, ok := tp.mayRespond(w, r, mustBeCleared)
	if !ok {
		return ""
	}
	discharge, err := t.Discharge(caveats)
	if err == nil && t.UserSecret != "" {
		err = tp.checkPending(r.Context(), t.UserSecret)
	}
	if err != nil {
		tp.fail(w, r, refOf(t), err)
		return ""
	}
	tp.emit(r.Context(), refOf(t), Event{Kind: EventDischarged, Status: http.StatusCreated})
	wire.WriteDischarge(w, discharge)
	return discharge
}

// checkPending reads the flow again, since the handler itself may have refused it.
func (tp *TP) checkPending(ctx context.Context, userSecret string) error {
	_, outcome, err := tp.Note(ctx, userSecret)
	if err == nil && outcome != "" {
		return errDecided
	}
	return err
}

// RespondError refuses a request with an HTTP status and a message, which the
// client shows to its user. On a user page it leaves the flow undecided.
func (tp *TP) RespondError(w http.ResponseWriter, r *http.Request, statusCode int, msg string) {
	if !isFinalStatus(statusCode) {
		statusCode = http.StatusInternalServerError
	}
	refusal := &Error{statusCode, cmp.Or(msg, http.StatusText(statusCode), flow.DefaultRefusal)}
	t, _ := ticket.From(r.Context())
	if t != nil && statusCode >= http.StatusBadRequest {
		t.Refused.Store(true)
	}
	if !tp.claimAnswer(w, r, t) {
		return
	}
	kind := EventRefused
	if t == nil || t.UserSecret != "" {
		kind = EventInvalid // no flow ends here
	}
	tp.emit(r.Context(), refOf(t), Event{Kind: kind, Status: statusCode, Err: refusal})
	wire.WriteError(w, statusCode, refusal.Msg)
}

// RespondPoll starts a flow and tells the client to poll for its result. It
// returns the poll secret for [TP.DischargePoll] or [TP.AbortPoll], or "" after
// it has answered with an error.
func (tp *TP) RespondPoll(w http.ResponseWriter, r *http.Request) string {
	_, pollSecret := tp.start(w, r, tp.Strict, nil, ticket.ForPoll)
	return pollSecret
}

// RespondUserInteractive starts a flow and tells the client to send its user to
// the flow's page. It returns the user secret for [TP.DischargeUserInteractive]
// or [TP.AbortUserInteractive], or "" after it has answered with an error.
func (tp *TP) RespondUserInteractive(w http.ResponseWriter, r *http.Request) string {
	userSecret, _ := tp.start(w, r, false, nil, ticket.ForVisit(tp.Store)) // the page clears the caveats later
	return userSecret
}

func (tp *TP) start(w http.ResponseWriter, r *http.Request, mustBeCleared bool, note []byte, reply ticket.Reply) (userSecret, pollSecret string) {
	t, ok := tp.mayRespond(w, r, mustBeCleared)
	if !ok {
		return "", ""
	}
	ctx, err := r.Context(), errNoStore
	if tp.Store != nil {
		userSecret, pollSecret, err = tp.Store.Insert(ctx, &StoreData{Ticket: t.Sealed, ResponseBody: note})
	}
	if err != nil {
		tp.fail(w, r, refOf(t), err)
		return "", ""
	}
	answer, err := reply(t, userSecret, strings.TrimRight(tp.Location, "/")+PollPathPrefix+pollSecret)
	if err != nil {
		_ = tp.Store.DeleteByPollSecret(ctx, pollSecret) // failing that, it expires
		tp.fail(w, r, flowRef{userSecret, t.Sealed}, err)
		return "", ""
	}
	answer.Withdrawable = true
	tp.emit(ctx, flowRef{pollSecret, t.Sealed}, Event{Kind: EventStarted, Status: http.StatusCreated})
	wire.WriteJSON(w, http.StatusCreated, answer.Encode())
	return userSecret, pollSecret
}

// mayRespond returns the request's ticket. If it returns false, the request has been answered.
func (tp *TP) mayRespond(w http.ResponseWriter, r *http.Request, mustBeCleared bool) (*ticket.Request, bool) {
	t, err := ticket.From(r.Context())
	if !tp.claimAnswer(w, r, t) {
		return nil, false
	}
	if err == nil && mustBeCleared && !t.Cleared.Load() {
		err = errors.New("TP.Strict is set, and ClearCaveats has not passed for this request")
	}
	if err != nil {
		tp.fail(w, r, refOf(t), err)
	}
	return t, err == nil
}

// claimAnswer reports whether this is the request's first answer. Outside the middleware, t is nil and the
// mark is put on w, because the request may still reach the middleware.
func (tp *TP) claimAnswer(w http.ResponseWriter, r *http.Request, t *ticket.Request) bool {
	if wire.Answered(w) || t != nil && t.Answered.Swap(true) {
		tp.emit(r.Context(), refOf(t), Event{Kind: EventFailed, Err: errors.New("the request has been answered already: is a return missing?")})
		return false
	}
	if t == nil {
		wire.MarkAnswered(w)
	}
	return true
}

// ReturnTo returns the return_to in the query of a user page's request: where
// the client wants the browser sent afterwards. It returns false unless there is
// exactly one, and it is a plain absolute URL on one of ReturnToOrigins.
func (tp *TP) ReturnTo(r *http.Request) (url string, ok bool) {
	return route.ReturnTo(r, tp.ReturnToOrigins)
}

var (
	errGone        = &Error{http.StatusNotFound, "not found: this request is unknown, has expired, or was already answered"}
	errUnavailable = &Error{http.StatusServiceUnavailable, "temporarily unavailable: try again"}
	errInternal    = &Error{http.StatusInternalServerError, "internal server error"}
	errDecided     = &Error{http.StatusConflict, "this request has been decided already"}
	errBadMethod   = &Error{http.StatusMethodNotAllowed, "method not allowed"}
)

// isFinalStatus reports whether a response can end with the status.
func isFinalStatus(status int) bool { return status >= 200 && status <= 999 }

// publicError returns what a client may be told of err.
func publicError(err error) *Error {
	if e, ok := err.(*Error); ok { //nolint:errorlint // a wrapped one comes from a store, and is internal
		return e
	}
	switch {
	case flow.IsTemporary(err):
		return errUnavailable
	case errors.Is(err, ErrNotFound):
		return errGone
	default:
		return errInternal
	}
}

// fail reports err and answers the request with its public form.
func (tp *TP) fail(w http.ResponseWriter, r *http.Request, ref flowRef, err error) {
	public := tp.report(w, r, ref, err)
	wire.WriteError(w, public.StatusCode, public.Msg)
}

// report emits the event for err, and readies w's headers for the answer.
func (tp *TP) report(w http.ResponseWriter, r *http.Request, ref flowRef, err error) *Error {
	public := publicError(err)
	kind := EventInvalid
	if public.StatusCode >= http.StatusInternalServerError {
		kind = EventFailed
	}
	tp.emit(r.Context(), ref, Event{Kind: kind, Status: public.StatusCode, Err: err})
	if public == errUnavailable {
		w.Header().Set(wire.HeaderRetryAfter, "1")
	}
	return public
}
