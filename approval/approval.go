// Package approval is a ready user page for a third party: it shows a signed-in
// visitor what a client is asking for, with Approve and Deny.
package approval

import (
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"net/url"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/safetext"
)

const (
	maxFormBody = 4 << 10
	denial      = "the request was denied"
)

// A Visitor is a person whom the application has identified.
type Visitor struct {
	// ID is for the application's own use, in Describe and Caveats.
	ID string

	// Name is shown as who is signed in.
	Name string

	// Access is what the ticket's caveats are cleared against. A visitor whom
	// they do not allow can neither see the request nor decide it.
	Access macaroon.Access
}

// A Page is the user handler for [tp.TP.Handler]. Use it as a literal. Without
// TP, Identify, Describe or Caveats, it approves nothing.
type Page struct {
	// TP is the third party whose flows the page decides. Its Log gets the
	// causes that a visitor does not see: errors, and why one was turned away.
	TP *tp.TP

	// Identify returns who is signed in, or nil if nobody is. The page's link
	// proves nothing, because the client holds it too.
	Identify func(r *http.Request) (*Visitor, error)

	// LoginURL returns where a visitor who is not signed in is sent. The login
	// should send them on to pageURL, which is absolute, secret, and keeps the
	// client's return_to. If it is nil, the page just asks them to sign in.
	LoginURL func(pageURL string) string

	// Describe says in plain text what is being asked. The ticket's caveats
	// come from [tp.CaveatsFromRequest].
	Describe func(r *http.Request, v *Visitor) (string, error)

	// Caveats returns the caveats of the discharge, on approval. Include a
	// [macaroon.ValidityWindow], or it never expires.
	Caveats func(r *http.Request, v *Visitor) ([]macaroon.Caveat, error)

	// Template, if set, replaces the built-in one. It is given a [View]. Scripts
	// do not run in it, and its styles, images and fonts must be its origin's.
	Template *template.Template
}

var _ tp.UserErrorHandler = (*Page)(nil)

// ServeHTTP shows the request on GET, and decides it on a same-origin POST.
func (p *Page) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	protect(w.Header())
	if r.Method != http.MethodGet && r.Method != http.MethodHead && r.Method != http.MethodPost {
		w.Header().Set("Allow", "GET, HEAD, POST")
		p.render(w, http.StatusMethodNotAllowed, View{State: BadRequest})
		return
	}
	f, err := p.open(r)
	if err != nil {
		p.fail(w, r, f, err)
		return
	}
	if r.Method == http.MethodPost && !isSameOrigin(r, f.pageURL) {
		p.log(logrus.WarnLevel, f, errors.New("a POST came from another origin"))
		p.render(w, http.StatusForbidden, View{State: BadRequest})
		return
	}
	visitor, err := p.Identify(r)
	switch {
	case err != nil:
		p.fail(w, r, f, err)
	case visitor == nil && p.LoginURL != nil:
		http.Redirect(w, r, p.LoginURL(f.pageURL.String()), http.StatusSeeOther)
	case visitor == nil:
		p.render(w, http.StatusForbidden, View{State: SignedOut})
	default:
		p.serveVisitor(w, r, f, visitor)
	}
}

func (p *Page) serveVisitor(w http.ResponseWriter, r *http.Request, f flow, visitor *Visitor) {
	switch err := tp.ClearCaveats(r, visitor.Access); {
	case err != nil:
		p.log(logrus.WarnLevel, f, fmt.Errorf("the ticket's caveats rule the visitor out: %w", err))
		p.render(w, http.StatusForbidden, View{State: NotAllowed, VisitorName: visitor.Name})
	case r.Method == http.MethodPost:
		p.decide(w, r, f, visitor)
	default:
		p.ask(w, r, f, visitor)
	}
}

// ServeUserError implements [tp.UserErrorHandler].
func (p *Page) ServeUserError(w http.ResponseWriter, r *http.Request, status int, err error) {
	protect(w.Header())
	view := View{State: Failed}
	switch {
	case errors.Is(err, tp.ErrAlreadyDecided):
		view.State = AlreadyDecided
	case errors.Is(err, tp.ErrNotFound):
		view.State = Expired
	}
	if p.TP != nil && view.State != Failed {
		view.ReturnTo, _ = p.TP.ReturnTo(r)
	}
	p.render(w, status, view)
}

// A flow is the undecided flow that a request is about.
type flow struct {
	userSecret string
	pageURL    *url.URL
}

func (p *Page) open(r *http.Request) (f flow, err error) {
	if p.TP == nil || p.TP.Store == nil || p.Identify == nil || p.Describe == nil || p.Caveats == nil {
		return f, errors.New("the Page needs a TP with a Store, and Identify, Describe and Caveats")
	}
	if _, err := tp.CaveatsFromRequest(r); err != nil {
		return f, err
	}
	if f.userSecret, err = p.TP.Store.UserSecretFromRequest(r); err != nil {
		return f, tp.ErrNotFound
	}
	data, err := p.TP.Store.GetByUserSecret(r.Context(), f.userSecret)
	if err != nil {
		return f, err
	}
	if data != nil && data.ResponseStatus != 0 {
		return f, tp.ErrAlreadyDecided
	}
	f.pageURL, err = p.publicURL(r, f.userSecret)
	return f, err
}

// publicURL returns the page's URL as the browser has it. The origin comes from
// the configuration, since a proxy or an attacker may have set the Host header.
func (p *Page) publicURL(r *http.Request, userSecret string) (*url.URL, error) {
	u, err := origin.Parse(p.TP.Store.UserSecretToURL(userSecret))
	if err != nil {
		if u, err = origin.Parse(p.TP.Location); err != nil {
			return nil, errors.New("neither the page's URL nor TP.Location is an absolute http or https URL")
		}
		u.Path, u.RawPath = r.URL.Path, r.URL.RawPath
	}
	u.RawQuery = r.URL.RawQuery
	return u, nil
}

// isSameOrigin is stricter than [http.CrossOriginProtection]: this form is for
// browsers, so a request that does not say where it is from is refused.
func isSameOrigin(r *http.Request, page *url.URL) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "same-origin"
	}
	return origin.Listed(page, r.Header.Get("Origin"))
}

func (p *Page) ask(w http.ResponseWriter, r *http.Request, f flow, visitor *Visitor) {
	description, err := p.Describe(r, visitor)
	if err != nil {
		p.fail(w, r, f, err)
		return
	}
	code := Code(p.TP.Store.UserSecretToURL(f.userSecret))
	p.render(w, http.StatusOK, View{State: Asking, Description: description, VisitorName: visitor.Name, Code: code})
}

func (p *Page) decide(w http.ResponseWriter, r *http.Request, f flow, visitor *Visitor) {
	r.Body = http.MaxBytesReader(w, r.Body, maxFormBody)
	view := View{VisitorName: visitor.Name}
	var err error
	switch r.PostFormValue("decision") {
	case "approve":
		view.State = Approved
		var caveats []macaroon.Caveat
		if caveats, err = p.Caveats(r, visitor); err == nil {
			err = p.TP.DischargeUserInteractive(r.Context(), f.userSecret, caveats...)
		}
	case "deny":
		view.State = Denied
		err = p.TP.AbortUserInteractive(r.Context(), f.userSecret, denial)
	default:
		p.render(w, http.StatusBadRequest, View{State: BadRequest})
		return
	}
	if err != nil {
		p.fail(w, r, f, err)
	} else if returnTo, ok := p.TP.ReturnTo(r); ok {
		http.Redirect(w, r, returnTo, http.StatusSeeOther)
	} else {
		p.render(w, http.StatusOK, view)
	}
}

func (p *Page) fail(w http.ResponseWriter, r *http.Request, f flow, err error) {
	status := http.StatusInternalServerError
	switch {
	case errors.Is(err, tp.ErrNotFound):
		status = http.StatusNotFound
	case errors.Is(err, tp.ErrAlreadyDecided):
		status = http.StatusConflict
	case errors.Is(err, tp.ErrStoreUnavailable), errors.Is(err, tp.ErrStoreFull):
		status = http.StatusServiceUnavailable
		w.Header().Set("Retry-After", "1")
	}
	if status >= http.StatusInternalServerError {
		p.log(logrus.ErrorLevel, f, err)
	}
	p.ServeUserError(w, r, status, err)
}

func (p *Page) log(level logrus.Level, f flow, err error) {
	if p.TP != nil && p.TP.Log != nil {
		p.TP.Log.WithField(logrus.ErrorKey, safetext.Redact(err.Error(), f.userSecret)).Log(level, "approval: a request was not served")
	}
}
