// Package approval is a ready-made web page on which people approve a third party's discharges. Most
// programs fill in a [Page] and serve [Page.Handler], which is a whole third party. docs/approvals.md
// is the manual.
//
// The ticket decides who is asked. With no [caveats.Review], the person whom the client sends to the
// page approves or denies alone. With one, that person gives a reason and other people vote. The page
// keeps the votes in the flow's encrypted note (see [tp.TP.Note]).
package approval

import (
	"context"
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval/internal/inbox"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/kv"
)

// A Visitor is a person whom the application has identified.
type Visitor struct {
	// ID identifies the person, and must never be reused for another. A visitor with an empty ID can
	// neither ask for a review nor vote.
	ID string

	// Name is shown to the visitor, and to the other people in a review.
	Name string

	// Access is checked against the ticket's caveats. A visitor whom they do not allow can neither see
	// the request nor decide it. The caveats of package caveats need a [caveats.Person].
	Access macaroon.Access

	// Note is a sentence shown only to this visitor, such as why their address does not count.
	Note string
}

// A Confirmer makes a visitor prove that they are present, for a [caveats.Presence]. Packages login
// and passkey each have one.
type Confirmer interface {
	// ConfirmURL returns the page that takes the proof, and then redirects to pageURL.
	ConfirmURL(pageURL string) string

	// Confirmed reports whether r carries such a proof by v, made for pageURL in the last five
	// minutes. Being signed in must never be enough.
	Confirmed(r *http.Request, v *Visitor, pageURL string) bool
}

// A Page is the user handler for [tp.TP.Handler]. Create it with a struct literal. TP, Identify,
// Describe and Caveats are required.
//
// It enforces each [caveats.Review], [caveats.Requester], [caveats.Action], [caveats.Span],
// [caveats.Presence] and [auth.MaxValidity] at the top level of a ticket. One person's approval counts
// for every Review that lists them. People are checked when they act, so a vote still counts if the
// voter later leaves the group. A review ends when a ValidityWindow in its ticket does.
//
// Only a same-origin POST changes anything, and the page cannot be framed. Posting a form twice has
// the same effect as posting it once. The link shows how a flow ended until a minute after the client
// has collected the result or, for a review on a page with a KV, for History.
//
// With an init handler of your own, reviews work. The inbox, Remember, MaxFlowsPerMinute, reviews
// that a Requester asks for, and notices of a client's withdrawal all need [Page.Handler]. Wrap
// middleware around the whole handler: around the page alone, it hides [Page.ServeUserError].
type Page struct {
	// TP is the third party whose flows the page decides. Its Log gets the audit record: a line for
	// each stored change, and for each discharge to a remembered client. It also gets errors, and the
	// reason why a visitor was refused.
	TP *tp.TP

	// Identify returns who is signed in, or nil if nobody is. Having the page's link proves nothing,
	// because the client has it too.
	Identify func(r *http.Request) (*Visitor, error)

	// LoginURL returns the sign-in page, for visitors who are signed out or choose "Switch account".
	// That page should then redirect to pageURL, which is absolute and secret. If LoginURL is nil, the
	// page just asks people to sign in.
	LoginURL func(pageURL string) string

	// LogoutURL, if set, returns where the "Sign out" button posts. That should end the sign-in, and
	// then redirect to pageURL.
	LogoutURL func(pageURL string) string

	// Fresh and Passkey take the proof that a [caveats.Presence] asks for. A passkey also counts as a
	// fresh sign-in. A ticket is refused if the Confirmer that it needs is nil.
	Fresh, Passkey Confirmer

	// Describe says in plain text what is being asked. Use [Describe], or write your own with
	// [tp.CaveatsFromRequest]. Reviewers see the text that the requester saw.
	Describe func(r *http.Request, v *Visitor) (string, error)

	// Caveats returns the caveats of the discharge. Use [ValidFor], or write your own. Without a
	// [macaroon.ValidityWindow], the discharge never expires. For a ticket with a [caveats.Span], it
	// is also called to show the form, which says how long the discharge will last.
	//
	// In a review it is called twice, and v is the requester both times. The first call, when they
	// ask, fixes what reviewers grant; top-level windows become a duration that starts at the
	// approval. If that call fails, nobody is asked. The second call, at the last approval, can only
	// narrow the grant, and v.Access is then a [caveats.Person]. So decide by v: r may come from a
	// reviewer, or be the client's init request.
	Caveats func(r *http.Request, v *Visitor) ([]macaroon.Caveat, error)

	// Template, if set, replaces the built-in one. It is given a [View]. Scripts do not run in it, and
	// its styles, images and fonts must come from the page's origin.
	//
	// It opts in to further pages by defining templates with these names, and the built-in one shows
	// the rest. "tp.review" is for the states [Explaining], [Waiting] and [Reviewing]. "tp.action" is
	// for tickets with a [caveats.Action], a [caveats.Requester] or a [caveats.Presence]. A ticket
	// with a [caveats.Span] also needs "tp.span". The inbox always uses the built-in one.
	Template *template.Template

	// Notify, if set, tells reviewers of a review. It is called once after each change is stored, but
	// not when a review lapses, or if the replica dies first. The visitor waits for it, and ctx ends
	// after ten seconds. If it is nil or fails, the review goes on, and the requester is told to pass
	// the link on.
	//
	// Calls may overlap. Of two with the same ID, the later has a longer ApprovedBy, or a State other
	// than [Waiting].
	Notify func(ctx context.Context, r Request) error

	// ReviewTime is how long reviewers have, from when the requester asks. Zero means an hour. It can
	// exceed the store's lifetime for a flow only in a [tp.NoteStore].
	ReviewTime time.Duration

	// Remember is how long [Page.Handler] discharges a client's tickets without asking, after a
	// visitor has approved one. Zero turns this off. It covers each ticket that allows that visitor
	// and has no Review, Action or Presence. The page says so in its Message, which a Template must
	// show.
	//
	// The client gets a cookie with the visitor's address and groups at that time. So their Access
	// must be a *[caveats.Person] of under about 2,000 bytes. The cookie works on every replica, is
	// not renewed by use, and signs nobody in to the page.
	Remember time.Duration

	// RememberScope is any text. Changing it forgets all remembered clients, so change it whenever you
	// tighten the rules of Identify.
	RememberScope string

	// Attest adds [caveats.Vouched] to each discharge. A first party that does not
	// import package caveats would refuse it. The discharge of an Action always has it.
	Attest bool

	// MaxFlowsPerMinute limits the flows that [Page.Handler] starts for each ticket and for each
	// [caveats.Requester], so that one token cannot fill the store. Beyond it, the answer is 429 with
	// Retry-After. Each replica counts separately. Zero means no limit, except that a Requester may
	// then ask for 10 reviews a minute.
	MaxFlowsPerMinute int

	// KV, if set, holds the inbox, which [Page.Handler] serves at the location's "/". It lists each
	// person's reviews. A review's link then also says how it ended, and reviewers are told of
	// identical requests. Replicas must share one KV. It is written in the background, so reviews go
	// on if it fails; see [Page.Flush]. docs/inbox.md has more.
	KV kv.Store

	// History is how long KV keeps a review after it has ended. Zero means seven days.
	History time.Duration

	inbox *inbox.Inbox // see openInbox
}

var _ tp.UserErrorHandler = (*Page)(nil)

// ServeHTTP shows the request on GET, and acts on it on a same-origin POST.
func (p *Page) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	(&visit{w: w, decidedStatus: http.StatusConflict}).serve(p, r)
}

// ServeUserError implements [tp.UserErrorHandler].
func (p *Page) ServeUserError(w http.ResponseWriter, r *http.Request, status int, err error) {
	// A flow whose result has been collected can be read for another minute, so show how it ended.
	if _, noTicket := ticket.From(r.Context()); noTicket == nil && errors.Is(err, tp.ErrAlreadyDecided) {
		(&visit{w: w, decidedStatus: status}).serve(p, r)
		return
	}
	if v := (&visit{w: w, flowState: flowState{Page: p, r: r}}); v.readPress() && !v.serveEnded(err) {
		v.showError(status, err)
	}
}

func (p *Page) check() error {
	if p.TP == nil || p.TP.Store == nil || p.Identify == nil || p.Describe == nil || p.Caveats == nil {
		return errors.New("the Page needs a TP with a Store, and Identify, Describe and Caveats")
	}
	if p.ReviewTime < 0 || p.History < 0 {
		return errors.New("Page.ReviewTime or Page.History is negative")
	}
	return nil
}

// ValidFor returns a function for Page.Caveats that makes each discharge last for d. The discharge
// starts a minute early, in case the first party's clock is behind.
func ValidFor(d time.Duration) func(*http.Request, *Visitor) ([]macaroon.Caveat, error) {
	return func(*http.Request, *Visitor) ([]macaroon.Caveat, error) {
		if d <= 0 {
			return nil, fmt.Errorf("approval.ValidFor needs a positive duration, and has %v", d)
		}
		return []macaroon.Caveat{review.Window(time.Now(), d)}, nil
	}
}
