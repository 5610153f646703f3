package approval

import (
	"fmt"
	"math"
	"net/http"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval/internal/limit"
	stored "github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/wire"
)

// Handler returns the whole third party: init requests, polls and the page, routed
// as by [tp.TP.Handler]. It sends each client's user to the page, unless the client
// is remembered. Notify also hears of a review that its client withdraws.
func (p *Page) Handler() http.Handler {
	flows := new(limit.PerKey)
	onInit := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { p.serveInit(w, r, flows) })
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := p.check(); err != nil {
			p.logError(logrus.ErrorLevel, "approval: a request was not served", err)
			wire.WriteError(w, http.StatusInternalServerError, "internal server error")
			return
		}
		ctx := stored.WithFollower(r.Context(), stored.Follower{
			Approved: func(sealed []byte) {
				if n, _ := p.openNote(sealed); n != nil {
					p.remember(w, n)
				}
			},
			Withdrawn: func(sealed []byte) {
				if n, _ := p.openNote(sealed); n != nil {
					p.notify(r.Context(), n, tp.EventWithdrawn)
				}
			},
		})
		p.TP.Handler(onInit, p).ServeHTTP(w, r.WithContext(ctx))
	})
}

func (p *Page) serveInit(w http.ResponseWriter, r *http.Request, flows *limit.PerKey) {
	t, _ := ticket.From(r.Context()) // the middleware has opened it
	terms := termsOf(t.Caveats)
	if visitor := p.remembered(r); visitor != nil && !terms.needsReview() && terms.clear(visitor) == nil {
		caveats, err := p.dischargeCaveats(r, terms, visitor, nil)
		if err == nil {
			t.Cleared.Store(true)
			p.TP.RespondDischarge(w, r, caveats...)
			return
		}
		p.logError(logrus.WarnLevel, "approval: a remembered client must ask again", err)
	}
	if p.MaxFlowsPerMinute > 0 {
		if wait := flows.Take(t.Sealed, p.MaxFlowsPerMinute); wait > 0 {
			w.Header().Set(wire.HeaderRetryAfter, fmt.Sprint(math.Ceil(wait.Seconds())))
			p.TP.RespondError(w, r, http.StatusTooManyRequests, "this token has started too many requests; try again later")
			return
		}
	}
	p.TP.RespondUserInteractive(w, r)
}
