package approval

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/origin"
)

// maxFormBody is far above the longest reason, so that one that is too long can be shown for editing.
const maxFormBody = 64 << 10

// A visit is one request to the page.
type visit struct {
	flowState
	w             http.ResponseWriter
	decidedStatus int  // the status of the "Already decided" page
	inHandler     bool // inside Page.Handler
	pageURL       *url.URL

	press   review.Press // posted now, or saved by an earlier visit
	account string       // the accountTag of whoever was shown the posted form, if it says
	problem string       // why the press had no effect

	mildProblem bool   // the problem is no failure, and is not shown in red
	passkeyURL  string // offered after a fresh sign-in has failed

	twins         []twinView
	historyFailed bool // the inbox could not say how the flow ended
}

func (v *visit) serve(p *Page, r *http.Request) {
	var err error
	if v.flowState, err = p.newFlowState(r); !v.readPress() {
		return
	}
	if err == nil {
		err = v.dispatch()
	}
	if err != nil {
		v.fail(err)
	}
}

// readPress sets the security headers and parses any form. It returns false if it has answered with an
// error.
func (v *visit) readPress() bool {
	pagePolicy.Protect(v.w.Header())
	if v.r.Method == http.MethodGet || v.r.Method == http.MethodHead {
		return true
	}
	if !v.posted() {
		v.w.Header().Set("Allow", "GET, HEAD, POST")
		v.render(http.StatusMethodNotAllowed, View{State: BadRequest})
		return false
	}
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, maxFormBody)
	if v.r.ContentLength > maxFormBody ||
		errors.As(errors.Join(v.r.ParseForm(), v.r.ParseMultipartForm(maxFormBody)), new(*http.MaxBytesError)) {
		v.render(http.StatusRequestEntityTooLarge, View{State: BadRequest, Message: "That was far too much text. Go back, shorten it, and send it again."})
		return false
	}
	v.press = review.Press{Decision: review.Decision(v.r.PostFormValue("decision")), Reason: v.r.PostFormValue("reason")}
	v.account = v.r.PostFormValue("account")
	return true
}

// dispatch reads the flow, and serves it.
func (v *visit) dispatch() (err error) {
	if err := v.check(); err != nil {
		return err
	}
	if v.pageURL, err = v.publicURL(); err != nil {
		return err
	}
	readAt := time.Now()
	if err := v.read(v.r.Context()); err != nil {
		return err
	}
	if !v.posted() {
		v.saveAsFound(readAt)
	}
	return v.serveLoaded()
}

// serveLoaded checks the request's origin and identifies the visitor.
func (v *visit) serveLoaded() error {
	if v.posted() && !isSameOrigin(v.r, v.pageURL) {
		v.logFailure(logrus.WarnLevel, errors.New("a POST came from another origin"))
		v.render(http.StatusForbidden, View{State: BadRequest})
		return nil
	}
	if v.outcome != "" && !v.terms.NeedsReview() && !v.posted() {
		v.showPlainDecision()
		return nil
	}
	visitor, err := v.Identify(v.r)
	if err != nil {
		return err
	}
	if visitor == nil {
		v.serveSignedOut()
		return nil
	}
	v.setVisitor(visitor)
	return v.serveSignedIn()
}

// serveSignedIn applies any press, and shows the result.
func (v *visit) serveSignedIn() error {
	v.who.Present, v.remember = v.isPresent(), v.canRemember()
	check := v.checkTicket // the application's own init handler may not have checked it
	if v.note.Asked() || v.outcome != "" {
		check = v.checkConfirmers
	}
	if err := check(); err != nil {
		v.showNotAllowed(fmt.Errorf("%w: %w", review.ErrNeverApprovable, err))
		return nil
	}

	if v.account != "" && v.account != v.accountTag() {
		v.press, v.problem = review.Press{}, "That form was opened under another account, so it was not sent."
		return v.show(http.StatusConflict)
	}
	v.account = v.accountTag()

	if v.approvesWithDenialText() {
		v.problem = v.didNotCount("you had typed a reason for denying") + " Press Deny to send it, or delete it and press Approve."
		return v.show(http.StatusBadRequest)
	}
	err := v.applyPress(v.press)
	refusal, refused := errors.AsType[review.Refusal](err)
	switch {
	case errors.Is(err, errTooLarge):
		v.showNotAllowed(err)
		return nil
	case err != nil && !refused:
		return err
	case refusal == review.NoProof:
		v.redirectSavingPress(v.confirmers()[0].ConfirmURL(v.pageURL.String()), forProof)
		return nil
	case v.posted():
		v.clearSavedPress()
		return v.show(v.explainPress(refusal))
	default:
		v.explainSavedPress()
		return v.show(http.StatusOK)
	}
}

func (v *visit) serveSignedOut() {
	switch {
	case v.LoginURL == nil && v.posted():
		v.savePress(forSignIn)
		v.problem = v.didNotCount("you are not signed in")
		fallthrough
	case v.LoginURL == nil:
		v.render(http.StatusForbidden, View{State: SignedOut})
	default:
		v.redirectSavingPress(v.LoginURL(v.pageURL.String()), forSignIn)
	}
}

// identifyIfSignedIn sets the visitor, if there is one, for a page that needs no sign-in.
func (v *visit) identifyIfSignedIn() {
	if visitor, err := v.Identify(v.r); err == nil && visitor != nil {
		v.setVisitor(visitor)
	}
}

// fromBrowser reports whether the request is a browser's navigation.
func (v *visit) fromBrowser() bool { return strings.Contains(v.r.Header.Get("Accept"), "text/html") }

func (v *visit) posted() bool { return v.r.Method == http.MethodPost }

// isSameOrigin is stricter than [http.CrossOriginProtection]: this form is for
// browsers, so a request that does not say where it is from is refused.
func isSameOrigin(r *http.Request, page *url.URL) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "same-origin"
	}
	return origin.Listed(page, r.Header.Get("Origin"))
}

func (v *visit) fail(err error) {
	status := http.StatusInternalServerError
	switch {
	case errors.Is(err, tp.ErrNotFound):
		status = http.StatusNotFound
	case errors.Is(err, tp.ErrAlreadyDecided):
		status = http.StatusConflict
	case errors.Is(err, tp.ErrStoreUnavailable), errors.Is(err, tp.ErrStoreFull), errors.Is(err, tp.ErrNoteChanged):
		status = http.StatusServiceUnavailable
		v.w.Header().Set("Retry-After", "1")
	}
	if status >= http.StatusInternalServerError {
		v.logFailure(logrus.ErrorLevel, err)
	}
	v.showError(status, err)
}
