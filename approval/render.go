package approval

import (
	"cmp"
	_ "embed" // for page.html
	"fmt"
	"html/template"
	"net/http"
	"strings"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/server/route"
	"github.com/macfly-go/tp/internal/web"
)

var (
	//go:embed page.html
	pageHTML string
	//go:embed waiting.js
	waitingJS string

	builtIn    = web.Parse(accountHTML + pageHTML)
	pagePolicy = web.Policy{OwnAssets: true}
	// waitingPolicy allows one script, on the built-in page that has nothing to approve.
	waitingPolicy = web.Policy{OwnAssets: true, Script: waitingJS}
)

// A builtInView is the data for page.html.
type builtInView struct {
	View
	Icon     string
	Who, Why string // the requester and their reason

	MildProblem bool
	PasskeyURL  string
	Twins       []twinView
	Footer      accountView
	Script      template.HTML
}

// A detailLine is one line of an Action's detail. If it may wrap on a small screen, Hang is
// the column where it continues, so that the rest is not mistaken for a line of its own.
type detailLine struct {
	Text string
	Hang int
}

// DetailLines is for page.html.
func (b builtInView) DetailLines() (lines []detailLine) {
	const alwaysFits, tabWidth, step = 24, 2, 2
	for text := range strings.SplitSeq(b.Action.Detail, "\n") {
		line := detailLine{Text: text}
		text = strings.ReplaceAll(text, "\t", strings.Repeat(" ", tabWidth))
		if len(text) > alwaysFits {
			line.Hang = len(text) - len(strings.TrimLeft(text, " ")) + step
		}
		lines = append(lines, line)
	}
	return lines
}

// render completes a view, and answers with it. After a press that has counted, a browser
// is redirected to the page instead, so that a reload does not post the form again.
func (v *visit) render(status int, view View) {
	if v.posted() && status == http.StatusOK && v.fromBrowser() {
		_, name := route.CutLastSegment(v.r.URL.EscapedPath()) // a proxy may have changed the rest
		v.w.Header().Set("Location", strings.TrimSuffix("./"+name+"?"+v.r.URL.RawQuery, "?"))
		v.w.WriteHeader(http.StatusSeeOther)
		return
	}
	if view.Span != "" && (view.State == Asking || view.State == Reviewing) {
		view.Title = cmp.Or(view.Title, "Approve any number of requests?")
	}
	view.Title, view.Message = cmp.Or(view.Title, wording[view.State].title), cmp.Or(view.Message, wording[view.State].message)
	view.Description = safetext.CleanLines(view.Description)
	if view.State == Asking || view.Review != nil {
		view.Purpose, view.Action = purposeOf(v.ticket.Caveats), printableAction(v.terms.Action)
	}
	if view.Problem = v.problem; view.Problem != "" {
		view.Typed = v.press.Reason
	}
	if view.Review != nil {
		view.Review.Problem = view.Problem
	}
	account := accountView{InboxURL: v.inboxURL()}
	if v.visitor != nil && view.State != SignedOut {
		var comeBackTo string
		if v.pageURL != nil && (v.outcome == "" || view.State == NotAllowed && v.note.Asked()) {
			comeBackTo = v.pageURL.String()
		}
		account = v.accountView(comeBackTo)
		view.VisitorName, view.VisitorNote, view.SwitchURL, view.Account = account.Name, account.Note, account.SwitchURL, v.accountTag()
	}
	page, data := v.Template, any(nil)
	if v.usesBuiltIn(view.State) {
		page, data = builtIn, v.forBuiltIn(view, account)
	} else {
		data = v.forTemplate(view)
	}
	if err := web.Write(v.w, status, page, data); err != nil {
		v.logFailure(logrus.ErrorLevel, fmt.Errorf("template: %w", err))
	}
}

func (v *visit) defines(name string) bool { return v.Template.Lookup(name) != nil }

// usesBuiltIn leaves the application's template only the pages that it has opted in to. One that was
// written for an earlier release could leave out something important.
func (v *visit) usesBuiltIn(state State) bool {
	inReview := state == Explaining || state == Waiting || state == Reviewing
	isActionTicket := v.terms.Action != nil || v.terms.Requester != nil || v.terms.Presence != nil
	return v.Template == nil || inReview && !v.defines("tp.review") || isActionTicket && !v.defines("tp.action") || v.terms.Span != nil && !v.defines("tp.span")
}

// forTemplate adds to the Message what the application's template has no place for.
func (v *visit) forTemplate(view View) View {
	for _, twin := range v.twins {
		view.Message += " " + twin.Text
	}
	if view.Purpose != "" && v.defines("tp.review") {
		view.Description = shortDescription(view.Description, v.ticket.Caveats, true, func(c macaroon.Caveat) bool { _, is := c.(*caveats.Purpose); return is })
	}
	if showsProblem := v.defines("tp.action") || view.Review != nil && v.defines("tp.review"); !showsProblem {
		view.Message = strings.TrimSpace(view.Problem + " " + view.Message)
	}
	if view.Typed != "" && view.State != Explaining && !v.defines("tp.action") {
		view.Message += " You typed: " + safetext.Quoted(safetext.Clean(view.Typed))
	}
	return view
}

// forBuiltIn shortens the description, since page.html shows most caveats in places of their own.
func (v *visit) forBuiltIn(view View, account accountView) builtInView {
	b := builtInView{
		View: view, Icon: wording[view.State].icon, Who: view.Requester, Why: view.Reason,
		MildProblem: v.mildProblem, PasskeyURL: v.passkeyURL, Twins: v.twins, Footer: account,
	}
	if view.State == Waiting {
		waitingPolicy.Protect(v.w.Header())
		b.Script = template.HTML("<script>" + waitingJS + "</script>")
	}
	asked := view.Review != nil && view.State != Explaining
	if asked {
		b.Who, b.Why = view.Review.Requester, view.Review.Reason
	}
	if view.State == Reviewing && view.Review.Voted {
		b.Icon = wording[Approved].icon
	}
	if b.Description == "" {
		return b
	}
	b.Description = shortDescription(b.Description, v.ticket.Caveats, b.Who == "", func(c macaroon.Caveat) bool {
		switch c.(type) {
		case *caveats.Purpose, *caveats.User, *caveats.Group, *caveats.Review, *caveats.Requester, *caveats.Action, *caveats.Span, *caveats.Presence:
			return true
		case *auth.MaxValidity:
			return asked || view.Action != nil
		case *macaroon.ValidityWindow:
			return asked
		}
		return false
	})
	return b
}
