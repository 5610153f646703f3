package approval

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/server/route"
	"github.com/macfly-go/tp/internal/server/ticket"
)

// maxFormBody has room for a reason that is far too long, so as to hand it back.
const maxFormBody = 1 << 20

// The values of the form's "decision".
const (
	ask      = "ask"
	approve  = "approve"
	deny     = "deny"
	withdraw = "withdraw"
)

// A visit is one request to the page.
type visit struct {
	*Page
	w             http.ResponseWriter
	r             *http.Request
	decidedStatus int // for a request that comes too late

	ticket  *ticket.Request
	terms   terms
	pageURL *url.URL
	visitor *Visitor
	flow
}

func (v *visit) serve() {
	protect(v.w.Header())
	if v.r.Method != http.MethodGet && v.r.Method != http.MethodHead && !v.posted() {
		v.w.Header().Set("Allow", "GET, HEAD, POST")
		v.render(http.StatusMethodNotAllowed, View{State: BadRequest})
		return
	}
	err := v.open()
	if err == nil {
		err = v.dispatch()
	}
	if err != nil {
		v.fail(err)
	}
}

func (v *visit) open() (err error) {
	if err := v.check(); err != nil {
		return err
	}
	if v.ticket, err = ticket.From(v.r.Context()); err != nil {
		return err
	}
	v.terms = termsOf(v.ticket.Caveats)
	if v.pageURL, err = v.publicURL(); err != nil {
		return err
	}
	return v.read(v.r.Context())
}

func (v *visit) dispatch() (err error) {
	if v.outcome != "" && !v.terms.needsReview() && !v.posted() {
		v.showDecided()
		return nil
	}
	if v.posted() && !isSameOrigin(v.r, v.pageURL) {
		v.log(logrus.WarnLevel, errors.New("a POST came from another origin"))
		v.render(http.StatusForbidden, View{State: BadRequest})
		return nil
	}
	visitor, err := v.Identify(v.r)
	if err != nil {
		return err
	}
	v.visitor, v.r.Body = visitor, http.MaxBytesReader(v.w, v.r.Body, maxFormBody)
	switch {
	case visitor == nil && v.LoginURL != nil:
		http.Redirect(v.w, v.r, v.LoginURL(v.pageURL.String()), http.StatusSeeOther)
	case visitor == nil:
		v.render(http.StatusForbidden, View{State: SignedOut})
	case v.terms.needsReview():
		return v.serveReview()
	default:
		return v.serveConsent()
	}
	return nil
}

func (v *visit) posted() bool { return v.r.Method == http.MethodPost }

// decision is empty unless the request is a POST with one in its body.
func (v *visit) decision() string {
	if !v.posted() {
		return ""
	}
	return v.r.PostFormValue("decision")
}

// publicURL returns the page's URL as the browser has it. The origin comes from
// the configuration, since a proxy or an attacker may have set the Host header.
func (v *visit) publicURL() (*url.URL, error) {
	u, err := origin.Parse(v.TP.Store.UserSecretToURL(v.ticket.UserSecret))
	if err != nil {
		if u, err = origin.Parse(v.TP.Location); err != nil {
			return nil, errors.New("neither the page's URL nor TP.Location is an absolute http or https URL")
		}
		u.RawPath = route.MoveBelow(v.ticket.PagesBelow, v.r.URL.EscapedPath())
		u.Path, _ = url.PathUnescape(u.RawPath) // it has just been escaped
	}
	u.RawQuery = v.r.URL.RawQuery
	return u, nil
}

// link returns the page's URL for other people. Unlike publicURL, it has nothing
// that a client or a visitor could have added.
func (v *visit) link() (string, error) {
	ref, err := route.UserURL(v.TP.Store, v.ticket.UserSecret, v.ticket.PagesBelow)
	if err != nil {
		return "", err
	}
	base, _ := route.Split(v.TP.Location, "")
	u, err := v.pageURL.ResolveReference(&url.URL{Path: base + tp.InitPath}).Parse(ref) // as the client does
	if err != nil {
		return "", errors.New("the store's URL for the page is malformed")
	}
	return u.String(), nil
}

// isSameOrigin is stricter than [http.CrossOriginProtection]: this form is for
// browsers, so a request that does not say where it is from is refused.
func isSameOrigin(r *http.Request, page *url.URL) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "same-origin"
	}
	return origin.Listed(page, r.Header.Get("Origin"))
}

// finish sends the browser back to the client if it can, and otherwise shows view.
func (v *visit) finish(status int, view View) {
	if returnTo, ok := v.TP.ReturnTo(v.r); ok {
		http.Redirect(v.w, v.r, returnTo, http.StatusSeeOther)
		return
	}
	v.render(status, view)
}

func (v *visit) turnAway(cause error, message string) {
	v.log(logrus.WarnLevel, cause)
	v.render(http.StatusForbidden, View{State: NotAllowed, Message: message})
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
		v.log(logrus.ErrorLevel, err)
	}
	v.showError(status, err)
}

func (v *visit) showError(status int, err error) {
	view := View{State: Failed}
	switch {
	case errors.Is(err, tp.ErrAlreadyDecided):
		view.State = AlreadyDecided
	case errors.Is(err, tp.ErrNotFound):
		view.State = Expired
	}
	if status == http.StatusServiceUnavailable && !v.posted() { // or a waiting page would stop for good
		v.w.Header().Set("Refresh", fmt.Sprint(refreshInterval.Seconds()))
	}
	if v.TP != nil && view.State != Failed {
		view.ReturnTo, _ = v.TP.ReturnTo(v.r)
	}
	v.render(status, view)
}

func (v *visit) log(level logrus.Level, err error) {
	var userSecret string
	if v.ticket != nil {
		userSecret = v.ticket.UserSecret
	}
	v.logError(level, "approval: a request was not served", err, userSecret)
}

func (p *Page) logError(level logrus.Level, message string, err error, secrets ...string) {
	if p.TP != nil && p.TP.Log != nil {
		p.TP.Log.WithField(logrus.ErrorKey, safetext.Redact(err.Error(), secrets...)).Log(level, message)
	}
}
