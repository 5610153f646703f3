package approval

import (
	"bytes"
	_ "embed" // for page.html
	"fmt"
	"html/template"
	"net/http"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/internal/safetext"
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
)

// A View is what the page's template is given. While Asking, the template must
// offer a form that posts "decision=approve" or "decision=deny" to the page's
// own URL.
type View struct {
	State   State
	Title   string // the State in a few English words
	Message string // what it means for the visitor

	Description string // from Page.Describe, while Asking
	Code        string // from [Code], while Asking
	VisitorName string // who is signed in, if known
	ReturnTo    string // an allowed URL to go back to, from a flow that is over
}

var wording = map[State]struct{ title, message string }{
	Asking:         {"Approve this request?", "Approve only if you started this request, or know who did."},
	Approved:       {"Request approved", "The application that asked can now continue. You can close this page."},
	Denied:         {"Request denied", "No access was granted. You can close this page."},
	AlreadyDecided: {"Already decided", "This request has been answered, and the answer cannot be changed."},
	Expired:        {"This link has expired", "The request timed out or was answered earlier. If you still need it, start again from the application."},
	SignedOut:      {"Sign in first", "Sign in, then open this link again."},
	NotAllowed:     {"You cannot answer this request", "It is not meant for this account. Sign in with the right one, then open this link again."},
	BadRequest:     {"Nothing was decided", "That answer did not come from the approval page. Open the link again to see the request."},
	Failed:         {"Something went wrong", "Reload this page in a moment to try again."},
}

//go:embed page.html
var pageHTML string

var builtIn = template.Must(template.New("page").Parse(pageHTML))

// protect sets the headers of every response. The policy has no form-action:
// browsers apply that to each redirect after a POST, so it would block return_to
// and wherever return_to leads on to.
func protect(h http.Header) {
	h.Set("Content-Security-Policy", "default-src 'none'; style-src 'self' 'unsafe-inline'; "+
		"img-src 'self' data:; font-src 'self'; base-uri 'none'; frame-ancestors 'none'")
	h.Set("X-Frame-Options", "DENY")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", "same-origin")
}

func (p *Page) render(w http.ResponseWriter, status int, view View) {
	view.Title, view.Message = wording[view.State].title, wording[view.State].message
	view.VisitorName, view.Description = safetext.Clean(view.VisitorName), safetext.CleanLines(view.Description)
	page := p.Template
	if page == nil {
		page = builtIn
	}
	var body bytes.Buffer
	if err := page.Execute(&body, view); err != nil {
		p.log(logrus.ErrorLevel, flow{}, fmt.Errorf("template: %w", err))
		http.Error(w, "This page could not be shown.", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // a visitor who has gone cannot be told
}
