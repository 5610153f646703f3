package approval

import (
	"time"

	"github.com/macfly-go/tp/caveats"
)

// A State says which page to show. Later releases may add states, for which a
// template can fall back on the Title and Message of its [View].
type State string

// The states.
const (
	Asking         State = "asking"
	Approved       State = "approved"
	Denied         State = "denied"
	AlreadyDecided State = "already-decided"
	Expired        State = "expired"
	SignedOut      State = "signed-out"
	NotAllowed     State = "not-allowed" // the ticket's caveats rule this visitor out
	BadRequest     State = "bad-request" // the request did not come from the page's form
	Failed         State = "failed"
	Withdrawn      State = "withdrawn" // by the client or the requester

	Explaining State = "explaining" // a review needs a reason: post "decision=ask" and "reason"
	Waiting    State = "waiting"    // the requester waits, and may post "decision=withdraw"
	Reviewing  State = "reviewing"  // a reviewer posts "decision=approve" or "decision=deny"
)

// A View is what the page's template is given. While Asking, the template must
// offer a form that posts "decision=approve" or "decision=deny" to the page's
// own URL. Any denial may come with a "reason".
type View struct {
	State   State
	Title   string // the State in a few English words
	Message string // what it means for the visitor

	Description string // from Page.Describe, while Asking and in a review
	Code        string // from [Code], while Asking or Explaining
	VisitorName string // who is signed in, if known
	ReturnTo    string // an allowed URL to go back to, from a flow that is over

	SwitchURL string // where the visitor can sign in as somebody else, if anywhere

	// Account is for a hidden form field named "account". With it, what the visitor types is
	// kept for them while they sign in again. Without it, they are asked to copy their text.
	Account string

	// Purpose is the ticket's [caveats.Purpose], which nothing has checked. A template
	// that defines "tp.review" must show it: [Describe]'s line for it is then left out.
	Purpose string

	// Review is set for the requester and the reviewers of a review.
	Review *ReviewView

	// A template that defines "tp.action" must show the fields below. Other templates get
	// any Problem in Message, or in Review.Problem if they define "tp.review".

	Action            *caveats.Action // to show whole, as the service's words; it runs once unless Span is set
	Requester, Reason string          // while Asking: who asks, and why, where that is known
	Proof             string          // what approving or asking will demand of the visitor
	Problem, Typed    string          // why a press had no effect, and the text that came with it
	VisitorNote       string          // the Visitor's Note

	// Span is for a template that defines "tp.span". It says in words for how long
	// the approval allows any number of requests of the kind in Action.Summary. Action.Detail
	// is then just the first of them. See [caveats.Span].
	Span string
}

// A ReviewView is a review as a template shows it. People are given by name and
// address.
type ReviewView struct {
	Requester  string
	Reason     string // the requester's own words; while Explaining, what was typed
	Validity   string // how long the discharge lasts at most, in words, if that is known
	ApprovedBy []string
	DeniedBy   string
	Missing    int // at least this many more approvals are needed
	Deadline   time.Time
	TimeLeft   string // until the Deadline, in words

	Link    string // to pass on to reviewers, while Waiting
	Voted   bool   // this reviewer has approved
	Problem string // why what was posted had no effect

	Needs        string // who must agree, in words
	DenialReason string // in the words of whoever denied
}
