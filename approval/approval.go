// Package approval is a ready user page for a third party. It shows a signed-in
// visitor what a client is asking for, with Approve and Deny. If the ticket has a
// [caveats.Review], the visitor gives a reason instead, and other people decide.
//
// [Page.Handler] is a whole third party. docs/approvals.md is the manual.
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
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/server/ticket"
)

// A Visitor is a person whom the application has identified.
type Visitor struct {
	// ID tells people apart, and must never pass from one to another. With an
	// empty one, a visitor can take no part in a review.
	ID string

	// Name is shown as who is signed in, and in a review to the others.
	Name string

	// Access is what the ticket's caveats are cleared against. A visitor whom
	// they do not allow can neither see the request nor decide it. Those of
	// package caveats need a [caveats.Person].
	Access macaroon.Access

	// Note is a sentence for this visitor alone, such as why their address does not count.
	Note string
}

// A Confirmer has a visitor prove that they are there, for a [caveats.Presence]. Packages
// login and passkey each have one.
type Confirmer interface {
	// ConfirmURL returns where a visitor proves it. That should send them on to pageURL.
	ConfirmURL(pageURL string) string

	// Confirmed reports whether r proves that v was there for the flow of that page, in
	// the last five minutes. A session alone must never be enough.
	Confirmed(r *http.Request, v *Visitor, pageURL string) bool
}

// A Page is the user handler for [tp.TP.Handler]. Use it as a literal. Without
// TP, Identify, Describe or Caveats, it approves nothing.
//
// It carries out each [caveats.Review], [caveats.Requester], [caveats.Action] and
// [caveats.Presence] at the top level of a ticket, and caps the discharge at any
// [auth.MaxValidity] there. One person's approval counts for each Review that lists
// them. People are judged when they act, so one who then leaves a group keeps their
// request or their vote. A review also ends with any ValidityWindow in its ticket.
//
// Only a same-origin POST changes anything, and the page cannot be framed. A vote is
// one write, and the last includes the discharge; a form that is posted twice ends where
// the first post did. The link shows how a flow ended until a minute after collection.
//
// Beside an init handler of your own, reviews work, but Remember, MaxFlowsPerMinute, a
// program's asking and notices of a client's withdrawal need [Page.Handler]. Put middleware
// around the whole handler: around the page alone, it hides [Page.ServeUserError].
type Page struct {
	// TP is the third party whose flows the page decides. Its Log gets the record:
	// a line for each stored change, and each discharge to a remembered client. It
	// also gets what a visitor does not see: errors, and why one was turned away.
	TP *tp.TP

	// Identify returns who is signed in, or nil if nobody is. The page's link
	// proves nothing, because the client holds it too.
	Identify func(r *http.Request) (*Visitor, error)

	// LoginURL returns where a visitor who is not signed in is sent, and where
	// "Switch account" leads one who is. The login should send them on to pageURL,
	// which is absolute, secret, and keeps the client's return_to. If it is nil,
	// the page just asks them to sign in.
	LoginURL func(pageURL string) string

	// Fresh and Passkey take the proof that a [caveats.Presence] asks for. Passkey
	// also serves for Fresh. A ticket that needs one that is nil is refused.
	Fresh, Passkey Confirmer

	// Describe says in plain text what is being asked: [Describe], or your own,
	// from [tp.CaveatsFromRequest]. Reviewers see what it told the requester.
	Describe func(r *http.Request, v *Visitor) (string, error)

	// Caveats returns the caveats of the discharge, on approval: [ValidFor], or
	// your own. Include a [macaroon.ValidityWindow], or it never expires.
	//
	// In a review v is the requester, and what it gives when they ask is what reviewers
	// grant, with its top-level windows as a duration from the approval. If it fails
	// then, nobody is asked. It is called again on the last reviewer's request, and can
	// only narrow that; v.Access is by then only a [caveats.Person]. For a remembered
	// client or a program, r is the init request. So go by v, never by who r is from.
	Caveats func(r *http.Request, v *Visitor) ([]macaroon.Caveat, error)

	// Template, if set, replaces the built-in one. It is given a [View]. Scripts
	// do not run in it, and its styles, images and fonts must be its origin's.
	// Unless it defines a template named "tp.review", the built-in one still
	// shows the states [Explaining], [Waiting] and [Reviewing]. Unless it defines
	// "tp.action", the built-in one shows each ticket that has a [caveats.Action], a
	// [caveats.Requester] or a [caveats.Presence].
	Template *template.Template

	// Notify, if set, is called once after each change that has been stored in a
	// review, to carry its link to reviewers. The visitor waits, ctx ends after ten
	// seconds, and calls may overlap. If it is nil or fails, the request stands, and
	// the requester is told to pass the link on.
	//
	// A lapse is no change. For one ID, a longer ApprovedBy is later, and any other
	// state is later than [Waiting]. A replica that dies after its write calls nothing.
	Notify func(ctx context.Context, r Request) error

	// ReviewTime is how long reviewers have, from when the requester asks. Zero
	// means an hour. Only a [tp.NoteStore] can keep a flow beyond its own lifetime.
	ReviewTime time.Duration

	// Remember is how long [Page.Handler] lets a client go without asking again,
	// after an approval by a visitor whose Access is a *[caveats.Person]. It holds
	// for every ticket that this person clears and that has no Review, Action or
	// Presence. Zero remembers nobody. The page says so in its Message, which a Template
	// must show. The client's cookie keeps the person's address and groups as they were,
	// and is not given if they take over about 2,000 bytes. It signs nobody in to the
	// page, does not renew itself, and works on every replica.
	Remember time.Duration

	// RememberScope names the rules by which Identify believes people, in any words.
	// A client is remembered only while it stays the same, so change it with those
	// rules, or to forget everybody.
	RememberScope string

	// Attest adds [caveats.Vouched] to each discharge. A first party that does not
	// import package caveats would refuse it. The discharge of an Action always has it.
	Attest bool

	// MaxFlowsPerMinute limits the flows that [Page.Handler] starts for each
	// ticket, so that one token cannot fill the store. Beyond it, the answer is 429
	// with Retry-After. Each replica counts its own. Zero means no limit.
	//
	// It also counts for each [caveats.Requester]. Where that asks for a review, and
	// so rings somebody, zero means 10.
	MaxFlowsPerMinute int
}

var _ tp.UserErrorHandler = (*Page)(nil)

// ServeHTTP shows the request on GET, and acts on it on a same-origin POST.
func (p *Page) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	(&visit{w: w, decidedStatus: http.StatusConflict}).serve(p, r)
}

// ServeUserError implements [tp.UserErrorHandler].
func (p *Page) ServeUserError(w http.ResponseWriter, r *http.Request, status int, err error) {
	// The client collects at once, so this is how most people meet a flow's end.
	if _, noTicket := ticket.From(r.Context()); noTicket == nil && errors.Is(err, tp.ErrAlreadyDecided) {
		(&visit{w: w, decidedStatus: status}).serve(p, r)
		return
	}
	if v := (&visit{w: w, flowState: flowState{Page: p, r: r}}); v.readPress() {
		v.showError(status, err)
	}
}

func (p *Page) check() error {
	if p.TP == nil || p.TP.Store == nil || p.Identify == nil || p.Describe == nil || p.Caveats == nil {
		return errors.New("the Page needs a TP with a Store, and Identify, Describe and Caveats")
	}
	if p.ReviewTime < 0 {
		return errors.New("Page.ReviewTime is negative")
	}
	return nil
}

// ValidFor returns a function for Page.Caveats that makes each discharge last so
// long. It starts a minute early, for a first party whose clock is behind.
func ValidFor(d time.Duration) func(*http.Request, *Visitor) ([]macaroon.Caveat, error) {
	return func(*http.Request, *Visitor) ([]macaroon.Caveat, error) {
		if d <= 0 {
			return nil, fmt.Errorf("approval.ValidFor needs a positive duration, and has %v", d)
		}
		return []macaroon.Caveat{review.Window(time.Now(), d)}, nil
	}
}
