package approval

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval/internal/inbox"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/server/flow"
)

const refreshInterval = 5 * time.Second

// show renders the flow's current state, as far as the visitor's role may see it.
func (v *visit) show(status int) error {
	role, why := review.RoleOf(v.terms, v.note, v.who, time.Now())
	switch {
	case role == review.SoleApprover && v.posted() && v.pressCounted():
		v.showOrReturn(status, View{State: stateOf(v.outcome)})
	case v.outcome != "" && !v.note.Asked() && (v.terms.NeedsReview() || role == review.SoleApprover):
		v.showDecided()
	case role == review.Outsider:
		v.showNotAllowed(why)
	case role == review.SoleApprover || role == review.PotentialRequester:
		return v.showQuestion(status)
	case v.ended != nil:
		v.showEnded(status, *v.ended, role)
	case v.outcome == flow.Refused && v.note.DeniedBy == nil: // it lapsed, or the application refused it
		v.showEnded(status, v.item().Discover(inbox.OutcomeOf(v.outcome, v.note, time.Now()), time.Now()), role)
	case role == review.Requester:
		v.showToRequester(status)
	default:
		v.showToReviewer(status)
	}
	return nil
}

// showQuestion renders the form that approves alone, or that asks for a review.
func (v *visit) showQuestion(status int) (err error) {
	view := View{State: Asking, Code: Code(v.TP.Store.UserSecretToURL(v.userSecret)), Proof: v.presenceHint()}
	if view.Description, err = v.Describe(v.r, v.visitor); err != nil {
		return err
	}
	if view.Span, err = v.offeredSpan(); err != nil {
		return err
	}
	if v.terms.NeedsReview() {
		view.State, view.Review = Explaining, &ReviewView{Missing: v.terms.Missing(nil), Needs: describeReviews(v.terms), Reason: v.reason()}
		if v.press.Decision == review.Ask {
			view.Review.Reason = v.press.Reason
		}
	} else if view.Reason = v.reason(); v.terms.Requester != nil {
		view.Requester = review.PartyOf(v.terms.Requester).Label()
	}
	if v.remember {
		view.Message = wording[Asking].message + " If you do, this application will not be asked again for " + inWords(v.Remember) + "."
	}
	v.render(status, view)
	return nil
}

func (v *visit) showToRequester(status int) {
	view := v.reviewView(Waiting)
	if v.outcome != "" {
		v.showOrReturn(status, view)
		return
	}
	view.Review.Link = v.note.Link
	if time.Now().Before(v.note.NotifyingUntil) {
		view.Message = "Reviewers are being sent a notice. This page moves on by itself."
	} else if !v.note.Notified {
		view.Message = "Reviewers may not know of this, so pass the link below on to them. This page moves on by itself."
	}
	// Once the flow has lapsed, the page cannot tell who the requester is. So the last refresh returns
	// them to the application.
	refresh, left := fmt.Sprint(refreshInterval.Seconds()), time.Until(v.note.Deadline)
	if returnTo, ok := v.TP.ReturnTo(v.r); ok && left <= refreshInterval+time.Second {
		refresh = fmt.Sprint(max(math.Ceil(left.Seconds()), 0), "; url=", returnTo)
	}
	v.w.Header().Set("Refresh", refresh)
	v.render(status, view)
}

func (v *visit) showToReviewer(status int) {
	view := v.reviewView(Reviewing)
	if view.Review.Voted = v.note.HasVoted(v.who.Party); view.Review.Voted && v.outcome == "" {
		view.Title, view.Message = "You have approved", "The request is still waiting for others. You can close this page."
	} else if v.outcome == "" {
		view.Proof, v.twins = v.presenceHint(), v.findTwins()
	}
	v.render(status, view)
}

func (v *visit) reviewView(whilePending State) View {
	view := View{State: whilePending, Description: v.note.Description, Review: reviewViewOf(v.terms, v.note), Span: v.grantedSpan(v.note)}
	if v.outcome != "" {
		view.State = stateOf(v.outcome)
	}
	return view
}

func reviewViewOf(t review.Terms, n *review.Note) *ReviewView {
	view := &ReviewView{
		Requester: n.Visitor.Label(), Reason: n.Reason, Validity: validity(n), Needs: describeReviews(t), DenialReason: n.DenialReason,
		ApprovedBy: n.Approvers(review.Party.Label), Missing: t.Missing(n.Votes),
		Deadline: n.Deadline.UTC(), TimeLeft: inWords(roundToMinutes(time.Until(n.Deadline))),
	}
	if n.DeniedBy != nil {
		view.DeniedBy = n.DeniedBy.Label()
	}
	return view
}

// showPlainDecision answers a GET for a decided flow that had no review, with no need to sign in. A
// browser is redirected here after deciding, so whoever decided is shown the outcome.
func (v *visit) showPlainDecision() {
	v.identifyIfSignedIn()
	v.explainSavedPress()
	isOwn := func(d review.Decision) bool {
		return v.visitor != nil && review.AlreadyApplied(v.terms, v.note, v.outcome, v.who, review.Press{Decision: d})
	}
	if !v.fromBrowser() || !isOwn(review.Approve) && !isOwn(review.Deny) {
		v.showDecided()
		return
	}
	view := View{State: stateOf(v.outcome)}
	view.ReturnTo, _ = v.TP.ReturnTo(v.r)
	v.render(http.StatusOK, view)
}

// showDecided says only that the flow is over.
func (v *visit) showDecided() {
	view := View{State: AlreadyDecided}
	if v.outcome == flow.Withdrawn {
		view.State = Withdrawn
	}
	view.ReturnTo, _ = v.TP.ReturnTo(v.r)
	v.render(v.decidedStatus, view)
}

// showOrReturn redirects to the client's return_to, unless there is none or there is a problem to
// show.
func (v *visit) showOrReturn(status int, view View) {
	if view.ReturnTo, _ = v.TP.ReturnTo(v.r); view.ReturnTo != "" && v.problem == "" {
		http.Redirect(v.w, v.r, view.ReturnTo, http.StatusSeeOther)
		return
	}
	v.render(status, view)
}

func (v *visit) showNotAllowed(cause error) {
	view := View{State: NotAllowed}
	switch {
	case errors.Is(cause, review.ErrNoAddress):
		view.Message = "To review this request, you need a verified email address. Without one, we cannot tell that you are not the person who asked."
		cause = fmt.Errorf("%w; if the provider sends no email_verified, see tp serve's -trust-email or -verified-claim (login.Config's TrustEmail or VerifiedClaim)", cause)
	case errors.Is(cause, review.ErrTooEarly):
		view.Title, view.Message = "Nothing to review yet", "Nobody has asked for approval yet. Open this link again once they have."
	case errors.Is(cause, review.ErrOwnRequest):
		view.Message = "It was asked for under your address, so other people must answer it."
	case errors.Is(cause, review.ErrNeverApprovable), errors.Is(cause, errTooLarge):
		view.Message = strings.ToUpper(cause.Error()[:1]) + cause.Error()[1:] + "."
	}
	v.logFailure(logrus.WarnLevel, cause)
	if v.posted() && v.problem == "" {
		v.problem = v.didNotCount("this account cannot do that")
	}
	v.render(http.StatusForbidden, view)
}

func (v *visit) showError(status int, err error) {
	view := View{State: Failed}
	switch {
	case errors.Is(err, tp.ErrAlreadyDecided):
		view.State = AlreadyDecided
	case errors.Is(err, tp.ErrNotFound):
		view.State = Expired
	}
	if v.historyFailed {
		view.Message = wording[Expired].message + " How it ended cannot be looked up just now."
	}
	if v.r.Header.Get("Sec-Fetch-Site") != "same-origin" { // do not echo text that another site posted
		v.press.Reason = ""
	}
	switch {
	case view.State != Failed:
		v.explainGone()
	case v.posted():
		v.problem = "Your answer may not have counted. Reload this page to send it again."
	case status == http.StatusServiceUnavailable: // keep a waiting page refreshing through an outage
		v.w.Header().Set("Refresh", fmt.Sprint(refreshInterval.Seconds()))
	}
	if v.TP != nil && view.State != Failed {
		view.ReturnTo, _ = v.TP.ReturnTo(v.r)
	}
	v.render(status, view)
}
