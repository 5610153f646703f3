package passkey

import (
	"cmp"
	"crypto/rand"
	_ "embed" // for the pages and their script
	"html/template"
	"net/http"
	"strings"

	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/web"
	"github.com/macfly-go/tp/internal/web/signin"
)

var (
	//go:embed prompt.html
	promptHTML string
	//go:embed line.html
	lineHTML string
	//go:embed passkey.js
	scriptFile string

	promptPage, linePage = web.Parse(promptHTML), web.Parse(lineHTML)

	// A browser turns CRLF into LF before it hashes the script, and a checkout may have CRLF.
	script = strings.ReplaceAll(scriptFile, "\r\n", "\n")
)

// A problem is why a prompt is shown again, and what to do.
type problem struct {
	status  int
	message string
}

var (
	badAnswer = &problem{http.StatusBadRequest,
		"The passkey’s answer could not be verified. Try again, or use another passkey."}
	badAddress = &problem{http.StatusBadRequest,
		"That is not a plain address, such as reviewer@example.com. Correct it, and try again."}
	noAttempt = &problem{http.StatusBadRequest,
		"That prompt was used already, or its cookie is not in this browser. Allow cookies for this site, and try again."}
	tooSlow = &problem{http.StatusBadRequest,
		"This page had been open for over five minutes. Try again."}
	noPIN = &problem{http.StatusForbidden,
		"That key did not check a PIN, fingerprint or face. Give it a PIN in your browser’s or system’s settings, or use another."}
	unknownKey = &problem{http.StatusForbidden,
		"That passkey is not on this server’s roster. Use another, or ask whoever keeps the roster to add your line. If you have lost the line, enrol again."}
	noRoster = &problem{http.StatusServiceUnavailable,
		"The roster cannot be read, so no passkey counts for now. Tell whoever runs this server."}
	cookieFailed = &problem{http.StatusInternalServerError,
		"A cookie could not be made. Try again."}
)

func otherAddress(holder string) *problem {
	return &problem{http.StatusOK, "You have just used the passkey of " + holder + ". If the request sent you back here, " +
		"you are signed in under another address. Use a passkey that the roster has under that one."}
}

type promptView struct {
	Enrol, Confirm  bool
	Host, Challenge string
	Problem         string
	Address         string // as typed
	BackURL         string // the page that sent the visitor here, if any
	EnrolURL        string
	Script          template.JS
}

// prompt shows the button that calls for a passkey, with a new challenge.
func (p *Provider) prompt(w http.ResponseWriter, r *http.Request, g goal, why *problem) {
	a := attempt{signin.NewAttempt(attemptVersion), rand.Text(), g.digest()}
	if p.cookies.Begin(w, r, a) != nil {
		why = cookieFailed
	}
	why = cmp.Or(why, &problem{status: http.StatusOK})
	enrolURL := p.self.String()
	if g.page != "" {
		enrolURL = p.link(enrol, g.page)
	}
	_ = web.Write(w, why.status, promptPage, promptView{ // our own template does not fail
		Enrol: g.task == enrol, Confirm: g.task == confirm, Host: origin.Host(p.self), Challenge: a.challenge(),
		Problem: why.message, Address: safetext.Shorten(r.PostForm.Get(fieldAddress), maxAddress),
		BackURL: g.page, EnrolURL: enrolURL, Script: template.JS(script),
	})
}

func showLine(w http.ResponseWriter, l line, backURL string) {
	_ = web.Write(w, http.StatusOK, linePage, struct { // our own template does not fail
		Member
		BackURL string
		Script  template.JS
	}{l.Member, backURL, template.JS(script)})
}
