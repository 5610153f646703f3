package tp

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/server/hold"
	"github.com/macfly-go/tp/internal/server/route"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/wire"
)

const withdrawalTimeout = 10 * time.Second

// Handler serves every route, with its middleware: init requests go to init,
// polls to [TP.HandlePollRequest], and user pages to user, which may be nil.
//
// If Location has a path, requests may arrive with it or, from a proxy that
// strips it, without. User pages then lie below that path: with the Location
// "https://example.com/auth", a [PrefixMunger] of "/approve/" and one of
// "/auth/approve/" both give pages below "/auth/approve/".
//
// Any other path gets a plain 404, and is no event. To mount the routes by hand, use
// [TP.InitRequestMiddleware], [TP.UserRequestMiddleware], and [TP.HandlePollRequest]
// for both GET and DELETE.
func (tp *TP) Handler(init, user http.Handler) http.Handler {
	observer, _ := user.(ticket.ClientObserver)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch base, path := route.Split(tp.Location, r.URL.Path); {
		case path == InitPath && init == nil:
			tp.fail(w, r, flowRef{}, errors.New("TP.Handler was given no init handler"))
		case path == InitPath && user == nil:
			tp.serveInit(w, r, init, "")
		case path == InitPath:
			tp.serveInit(w, r, init, route.Escape(base))
		case strings.HasPrefix(path, PollPathPrefix):
			tp.servePollURL(w, r, observer)
		case user == nil || route.Misrouted(path):
			route.NotFound(w, r, tp.Location)
		default:
			tp.servePage(w, route.PageRequest(tp.Store, r, base, path), user, route.Escape(base))
		}
	})
}

// Route returns the request's path with "{secret}" in place of a flow's secret,
// for access logs and traces. It leaves the query out. Any other path comes back as
// it is, but escaped, so bound the values before they label a metric.
func (tp *TP) Route(r *http.Request) string { return route.Redacted(tp.Location, tp.Store, r) }

// InitRequestMiddleware serves [InitPath]. It opens the request's ticket and
// calls next, which checks the ticket's caveats with [ClearCaveats] and answers
// with one of the Respond methods. Bad requests never reach next.
func (tp *TP) InitRequestMiddleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { tp.serveInit(w, r, next, "") })
}

func (tp *TP) serveInit(w http.ResponseWriter, r *http.Request, next http.Handler, pagesBelow string) {
	if r.Method != http.MethodPost {
		tp.badMethod(w, r, http.MethodPost)
		return
	}
	init, problem := wire.ReadInit(w, r)
	if problem != nil {
		tp.fail(w, r, flowRef{}, (*Error)(problem))
		return
	}
	t, err := tp.open(r.Context(), init.Ticket)
	if err != nil {
		if !errors.Is(err, ticket.ErrBadKeySize) {
			err = &Error{http.StatusBadRequest, err.Error()}
		}
		tp.fail(w, r, flowRef{}, err)
		return
	}
	t.PagesBelow, t.Reason = pagesBelow, init.Reason
	next.ServeHTTP(w, r.WithContext(t))
}

// HandlePollRequest serves the URLs below [PollPathPrefix]; the poll secret is
// the path's last segment. It answers a GET with 202 while the flow is undecided,
// then 200 to one poll, then 404. It holds a poll that has "Prefer: wait=N" until
// the flow is decided, and for a minute repeats the 200 to a poll that has the same
// Idempotency-Key. A DELETE withdraws the flow, unless it has been decided.
func (tp *TP) HandlePollRequest(w http.ResponseWriter, r *http.Request) { tp.servePollURL(w, r, nil) }

func (tp *TP) servePollURL(w http.ResponseWriter, r *http.Request, observer ticket.ClientObserver) {
	_, pollSecret := route.CutLastSegment(r.URL.Path)
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodDelete:
		tp.badMethod(w, r, "GET, DELETE")
	case pollSecret == "":
		tp.fail(w, r, flowRef{}, ErrNotFound)
	case r.Method == http.MethodGet:
		tp.servePoll(w, r, pollSecret, observer)
	default:
		tp.serveWithdrawal(w, r, pollSecret, observer)
	}
}

func (tp *TP) servePoll(w http.ResponseWriter, r *http.Request, pollSecret string, observer ticket.ClientObserver) {
	data, again, err := tp.awaitResult(r, pollSecret)
	switch {
	case err != nil:
		tp.fail(w, r, flowRef{secret: pollSecret}, err)
	case data == nil:
		wire.WriteStatus(w, http.StatusAccepted)
	case !isFinalStatus(data.ResponseStatus):
		tp.fail(w, r, flowRef{pollSecret, data.Ticket}, fmt.Errorf("the stored status %d is not an HTTP status", data.ResponseStatus))
	default:
		result, body := flow.ParseResult(data.ResponseBody)
		if observer != nil && result.Discharge != "" {
			observer.Collecting(w, result.Note)
		}
		tp.emit(r.Context(), flowRef{pollSecret, data.Ticket}, deliveryEvent(data.ResponseStatus, result.Answer, again))
		wire.WriteJSON(w, data.ResponseStatus, body)
	}
}

func (tp *TP) serveWithdrawal(w http.ResponseWriter, r *http.Request, pollSecret string, observer ticket.ClientObserver) {
	// The client waits only briefly for the answer. Finish the withdrawal even if it has left.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), withdrawalTimeout)
	defer cancel()
	switch ref, note, err := tp.withdraw(ctx, pollSecret, observer != nil); {
	case errors.Is(err, ErrAlreadyDecided):
		wire.WriteStatus(w, http.StatusNoContent)
	case err != nil:
		tp.fail(w, r, ref, err)
	default:
		tp.emit(ctx, ref, Event{Kind: EventWithdrawn, Status: http.StatusNoContent})
		wire.WriteStatus(w, http.StatusNoContent)
		if observer != nil {
			_ = http.NewResponseController(w).Flush() // failing that, the answer comes later
			observer.Withdrawn(ctx, ref.id(), ref.ticket, note)
		}
	}
}

// awaitResult collects the flow's result, waiting for it as long as the request
// may be held. It returns nil data if there is none by then.
func (tp *TP) awaitResult(r *http.Request, pollSecret string) (data *StoreData, again bool, err error) {
	store, err := tp.store()
	if err != nil {
		return nil, false, err
	}
	ctx := r.Context()
	var key string
	if keys := r.Header[wire.HeaderIdempotencyKey]; len(keys) > 0 {
		key = keys[0]
	}
	limit := hold.Time(r, tp.MaxWait)
	if limit <= 0 {
		return store.Collect(ctx, pollSecret, key)
	}
	hints, stop := store.Watch(ctx, pollSecret)
	defer stop()
	tp.held.Until(ctx, limit, hints, func() bool {
		data, again, err = store.Collect(ctx, pollSecret, key)
		return data != nil || err != nil
	})
	return data, again, err
}

// A UserErrorHandler is a user page that also renders the requests which
// [TP.UserRequestMiddleware] turns away. Other pages leave those to a JSON error,
// as does one that is wrapped in a handler without this method.
type UserErrorHandler interface {
	http.Handler

	// ServeUserError answers with the status. Do not show the error to the visitor. It matches
	// [ErrNotFound] if the flow is gone, and also [ErrAlreadyDecided] if it was collected in the last
	// minute. In that case [ClearCaveats] and [TP.Note] still work, if the store supports it, so the page
	// can show how the flow ended.
	ServeUserError(w http.ResponseWriter, r *http.Request, status int, err error)
}

// UserRequestMiddleware serves a flow's user page. It finds the flow by the
// secret in the URL, opens its ticket for [ClearCaveats] and calls next, which
// gets the secret from the Store's UserSecretFromRequest. If the flow is gone it
// answers 404 instead; see [UserErrorHandler].
//
// The client holds the URL too, so next must find out who the visitor is.
func (tp *TP) UserRequestMiddleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var pagesBelow string
		if outer, err := ticket.From(r.Context()); err == nil { // inside Handler
			pagesBelow = outer.PagesBelow
		}
		tp.servePage(w, r, next, pagesBelow)
	})
}

func (tp *TP) servePage(w http.ResponseWriter, r *http.Request, next http.Handler, pagesBelow string) {
	w.Header().Set("Cache-Control", "no-store")
	// Under no-referrer, browsers would post the page's form with a null Origin.
	w.Header().Set("Referrer-Policy", "same-origin")

	var t *ticket.Request
	userSecret, err := "", errNoStore
	if tp.Store != nil {
		userSecret, err = route.UserSecret(tp.Store, r)
	}
	if err == nil {
		t, err = tp.openFlow(r.Context(), userSecret)
	}
	if t != nil {
		t.UserSecret, t.PagesBelow = userSecret, pagesBelow
		r = r.WithContext(t)
	}
	ref := flowRef{secret: userSecret}
	switch page, rendersErrors := next.(UserErrorHandler); {
	case err == nil:
		tp.emit(t, refOf(t), Event{Kind: EventVisited})
		next.ServeHTTP(w, r)
	case errors.Is(err, route.ErrNoPage):
		route.NotFound(w, r, tp.Location)
	case rendersErrors && t != nil: // the page can show how the flow ended
		tp.emit(t, refOf(t), Event{Kind: EventVisited})
		page.ServeUserError(w, r, http.StatusNotFound, err)
	case rendersErrors:
		page.ServeUserError(w, r, tp.report(w, r, ref, err).StatusCode, ref.redact(err))
	default:
		tp.fail(w, r, ref, err)
	}
}

// openFlow returns a flow's ticket. For one that was collected a moment ago, it may
// return that and an error too.
func (tp *TP) openFlow(ctx context.Context, userSecret string) (*ticket.Request, error) {
	data, collected, err := tp.peek(ctx, userSecret)
	if err != nil {
		return nil, err
	}
	t, err := tp.open(ctx, data.Ticket)
	if collected {
		return t, flow.ErrCollected
	}
	return t, err
}

func (tp *TP) badMethod(w http.ResponseWriter, r *http.Request, allowed string) {
	w.Header().Set("Allow", allowed)
	tp.fail(w, r, flowRef{}, errBadMethod)
}
