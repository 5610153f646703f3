package approval

import (
	"context"
	"net/http"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/wire"
)

// Handler returns the whole third party: init requests, polls and the page, routed as by
// [tp.TP.Handler]. It refuses a ticket that nobody could ever approve. Otherwise it has the client
// send its user to the page, unless the client is remembered. When a client withdraws a review, that
// is logged and passed to Notify. With a KV, it also serves the inbox.
//
// If the ticket has a [caveats.Requester] and a [caveats.Review], the init request itself starts the
// review, and the client is told to poll. A repeat with the same Idempotency-Key gets the same flow,
// if it reaches the same replica.
func (p *Page) Handler() http.Handler {
	onInit := &initHandler{Page: p}
	p.openInbox() // now, so that any copy of the Page shares it
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := p.check(); err != nil {
			p.logError(logrus.ErrorLevel, "approval: a request was not served", err)
			wire.WriteError(w, http.StatusInternalServerError, "internal server error")
			return
		}
		flows := p.TP.Handler(onInit, observingPage{p})
		if in := p.openInbox(); in != nil {
			p.routeWithInbox(in, w, r, flows)
		} else {
			flows.ServeHTTP(w, r)
		}
	})
}

// An observingPage is the page inside [Page.Handler], where it is also told when a client collects or
// withdraws.
type observingPage struct{ *Page }

var _ ticket.ClientObserver = observingPage{}

func (p observingPage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	(&visit{w: w, decidedStatus: http.StatusConflict, inHandler: true}).serve(p.Page, r)
}

func (p observingPage) Collecting(w http.ResponseWriter, sealed []byte) {
	if n, _ := p.openNote(sealed); n != nil {
		p.setClientCookie(w, n)
	}
}

func (p observingPage) Withdrawn(ctx context.Context, flowID string, sealedTicket, sealedNote []byte) {
	opened, err := ticket.Open(p.TP.Location, p.TP.Key, p.TP.OldKeys, sealedTicket)
	if err != nil {
		return
	}
	f := flowState{Page: p.Page, ticket: &ticket.Request{Ticket: opened}, terms: review.TermsOf(opened.Caveats), flowID: flowID}
	c := &review.Change{Kind: review.Withdrawn}
	if n, _ := p.openNote(sealedNote); n != nil {
		c.Note, f.userSecret = *n, p.secretIn(n.Link)
	}
	f.saveChange(c)
	f.logChange(c, c.Note.Reason, "")
	if c.Note.Asked() && p.Notify != nil {
		f.notify(ctx, &c.Note, flow.Withdrawn)
	}
}
