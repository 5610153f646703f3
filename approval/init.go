package approval

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval/internal/limit"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/wire"
)

const defaultAsksPerMinute = 10

// An initHandler answers the init requests of [Page.Handler].
type initHandler struct {
	*Page
	tickets, requesters limit.PerKey
	startedReviews      limit.Once[wire.Answer]
}

func (h *initHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f, _ := h.newFlowState(r) // cannot fail: the middleware has opened the ticket
	switch err := f.checkTicket(); {
	case err != nil:
		h.TP.RespondError(w, r, http.StatusForbidden, "this request can never be approved: "+err.Error())
	case f.terms.RequesterAsks():
		h.startReview(w, &f)
	case h.serveRemembered(w, f):
	case h.withinRateLimits(w, &f):
		var note []byte
		if reason := f.reason(); reason != "" {
			note, _ = h.sealNote(review.Note{Reason: reason}) // cannot fail: the same keys opened the ticket
		}
		f.ticket.Server.Start(w, r, note, ticket.ForVisit(h.TP.Store))
	}
}

// serveRemembered discharges the ticket at once if the client's cookie allows that. It reports whether
// it has answered.
func (h *initHandler) serveRemembered(w http.ResponseWriter, f flowState) bool {
	visitor := h.rememberedVisitor(f.r)
	if visitor == nil || !f.terms.CanBeRemembered() {
		return false
	}
	f.setVisitor(visitor)
	c, err := f.nextChange(review.Press{Decision: review.Approve})
	if c == nil {
		if !errors.Is(err, review.NotPermitted) {
			h.logError(logrus.WarnLevel, "approval: a remembered client must ask again", err)
		}
		return false
	}
	if discharge := f.ticket.Server.Discharge(w, f.r, c.Caveats); discharge != "" {
		c.Kind = rememberedKind
		f.logChange(c, f.reason(), discharge)
	}
	return true
}

// startReview asks reviewers on behalf of the ticket's Requester. A retry with the same
// Idempotency-Key gets the first answer again.
func (h *initHandler) startReview(w http.ResponseWriter, f *flowState) {
	f.setVisitor(visitorOf(review.PartyOf(f.terms.Requester)))
	f.who.FromTicket = true
	if _, err := review.RoleOf(f.terms, nil, f.who, time.Now()); err != nil {
		h.TP.RespondError(w, f.r, http.StatusForbidden, "this requester cannot ask: "+err.Error())
		return
	}
	var key []byte
	if sent := f.r.Header.Get(wire.HeaderIdempotencyKey); sent != "" {
		key = append([]byte(sent+"\n"), f.ticket.Sealed...)
	}
	earlier := h.startedReviews.Do(key, func() (started *wire.Answer) {
		if !h.withinRateLimits(w, f) {
			return nil
		}
		f.ticket.Server.Start(w, f.r, nil, func(_ *ticket.Request, userSecret, pollURL string) (wire.Answer, error) {
			f.setSecret(userSecret)
			switch err := f.applyPress(review.Press{Decision: review.Ask, Reason: f.reason()}); {
			case errors.Is(err, errTooLarge):
				return wire.Answer{}, &tp.Error{StatusCode: http.StatusRequestEntityTooLarge, Msg: err.Error()}
			case err != nil || !f.note.Asked():
				return wire.Answer{}, fmt.Errorf("nobody was asked: %w", cmp.Or(err, tp.ErrAlreadyDecided))
			}
			started = &wire.Answer{PollURL: pollURL, ReviewURL: f.note.Link, Withdrawable: true}
			return *started, nil
		})
		return started
	})
	if earlier != nil {
		wire.WriteJSON(w, http.StatusCreated, earlier.Encode())
	}
}

// withinRateLimits counts a new flow for the ticket and for its requester. If either is over its
// limit, it answers 429 and returns false.
func (h *initHandler) withinRateLimits(w http.ResponseWriter, f *flowState) bool {
	take := func(limiter *limit.PerKey, key []byte, perMinute int, who string) bool {
		wait := limiter.Take(key, perMinute)
		if wait > 0 {
			w.Header().Set(wire.HeaderRetryAfter, fmt.Sprint(math.Ceil(wait.Seconds())))
			h.TP.RespondError(w, f.r, http.StatusTooManyRequests, who+" has started too many requests; try again later")
		}
		return wait == 0
	}
	perRequester := h.MaxFlowsPerMinute
	if perRequester <= 0 && f.terms.RequesterAsks() {
		perRequester = defaultAsksPerMinute
	}
	return take(&h.tickets, f.ticket.Sealed, h.MaxFlowsPerMinute, "this token") &&
		(f.terms.Requester == nil || take(&h.requesters, []byte(f.terms.Requester.ID), perRequester, "this requester"))
}

// checkTicket returns an error if nobody could ever approve the ticket on this page.
func (f *flowState) checkTicket() error {
	if err := f.terms.Check(time.Now()); err != nil {
		return err
	}
	return f.checkConfirmers()
}
