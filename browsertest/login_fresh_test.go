package browsertest_test

import (
	"path"
	"testing"

	"github.com/go-rod/rod/lib/proto"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// elsewhere returns the scene in a browser profile of its own, with these cookies.
func (s *signInScene) elsewhere(cookies ...*proto.NetworkCookie) *signInScene {
	profile := s.browser.MustIncognito()
	if len(cookies) > 0 {
		profile.MustSetCookies(cookies...)
	}
	return &signInScene{T: s.T, browser: profile}
}

func (tab signInTab) types(reason string) signInTab {
	find(tab.T, tab.page.MustActivate(), "textarea", anyText).MustInput(reason)
	return tab
}

// holds checks the text of the form's reason.
func (tab signInTab) holds(reason string) signInTab {
	tab.Helper()
	Equal(tab, "the reason", find(tab.T, tab.page, "textarea", anyText).MustProperty("value").Str(), reason)
	return tab
}

func TestAFreshSignIn(t *testing.T) {
	const reason, ahead = "Invoices fail, and the fix is <b>merged</b>.", "confirm that it is you"
	const explaining, waiting, reviewing = "Ask for approval", "Waiting for approval", "Your approval is needed"
	s := newSignInScene(t, startChromium(t), "https")
	requester, reviewer := s.elsewhere(), s.elsewhere()
	policy := []macaroon.Caveat{&caveats.Review{Emails: []string{"reviewer@example.com"}}, &caveats.Presence{}}
	askAfresh := func(tab signInTab) {
		tab.shows(explaining, ahead).types(reason).click("Ask for approval").signIn("requester")
		tab.shows(explaining).holds(reason).click("Ask for approval").shows(waiting, reason)
	}

	page, collect := s.ask(policy...)
	askAfresh(requester.open(page).signIn("requester"))
	own := reviewer.open(page).signIn("reviewer").shows(reviewing, reason, ahead)
	session := reviewer.browser.MustGetCookies()
	Equal(t, "the reviewer's cookies", len(session), 1)

	// The copy reads the request, but approving takes a sign-in as the reviewer.
	second := s.elsewhere(session...)
	copied := second.open(page).shows(reviewing, reason, "reviewer@example.com")
	copied.click("Approve").signIn("stranger").shows("another account", "reviewer@example.com").fits("another-account")
	copied.click("Back to the request").shows(reviewing, "reviewer@example.com", ahead)

	// Nor does the reviewer's proof serve the copy.
	own.click("Approve").signIn("reviewer").shows(reviewing)
	find(t, copied.click("Approve").page, "#username", anyText)
	requester.open(page).shows(waiting)
	own.click("Approve").shows("Request approved")
	NoError(t, collect())
	Has(t, s.providerHeard(), "max_age=0")
	Lacks(t, s.providerHeard(), path.Base(page), "Invoices")

	// Another flow needs another proof, except to deny it.
	page, collect = s.ask(policy...)
	askAfresh(requester.open(page))
	reviewer.open(page).shows(reviewing, ahead)
	second.open(page).click("Deny").shows("Request denied")
	ErrorHas(t, collect(), "denied")
}
