package browsertest_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/proto"
	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
)

type inboxSite struct {
	*reviewSite
	url string
}

func newInboxSite(t *testing.T, browser *rod.Browser) inboxSite {
	s := newReviewSite(t, browser)
	s.page.TP.Store = Must(tp.NewMemoryStore(tp.PrefixMunger("/approve/"), 1000))
	s.page.KV, s.page.Notify, s.page.MaxFlowsPerMinute = kv.NewMemory(0), nil, 1000
	s.page.LogoutURL = func(string) string { return s.app + "/logout" }
	return inboxSite{s, s.page.TP.Location + "/"}
}

// request asks the group on-call, and returns the review's link.
func (s inboxSite) request(by *caveats.Requester, service, summary string, more ...macaroon.Caveat) (link string) {
	client := tp.NewClient(FirstParty, tp.WithReviewURLCallback(func(_ context.Context, url string) { link = url }))
	policy := append(more, by, &caveats.Review{Groups: []string{"on-call"}}, &caveats.Action{Service: service, Summary: summary})
	Must(client.Start(tp.ContextWithReason(s.Context(), "Rebuild the test data"), Token(Caveat(Key, s.page.TP.Location, policy...))))
	NoError(s, s.page.Flush(s.Context()))
	return link
}

// inbox opens the inbox, once it has every change.
func (s inboxSite) inbox(d desk, title string) {
	NoError(s, s.page.Flush(s.Context()))
	d.open(s.url)
	Equal(s, "title", d.tab.MustInfo().Title, title)
}

func TestTheInboxInBrowsers(t *testing.T) {
	browser := startChromium(t)
	const db = "https://db.example.com"
	job, developer := &caveats.Requester{ID: "nightly-job"}, &caveats.Requester{ID: "developer@example.com", Email: "developer@example.com"}

	t.Run("from empty to ended", func(t *testing.T) {
		s := newInboxSite(t, browser)
		reviewer := s.desk("on-call")
		s.inbox(reviewer, "Nothing is waiting for you")
		Has(t, reviewer.tab.MustElement("#account").MustText(), "on-call@example.com")
		reviewer.look("inbox-empty")

		s.page.ReviewTime = 100 * time.Millisecond
		lapsed := s.request(job, db, "POST /db/vacuum")
		s.page.ReviewTime = 0
		reviewer.open(s.request(job, db, "DELETE /db/orders"))
		reviewer.tab.MustElement("summary").MustClick()
		reviewer.tab.MustElement("textarea").MustInput("That is production.")
		reviewer.click("approve")
		find(t, reviewer.tab, "#problem", "reason for denying")
		reviewer.look("inbox-approve-with-text")
		reviewer.click("deny")
		reviewer.expect("Request denied")
		reviewer.open(s.request(developer, "https://registry.example.com", "PUT /packages/billing"))
		reviewer.click("approve")
		reviewer.expect("Request approved")

		again := s.request(job, db, "DELETE /db/orders")
		s.request(developer, "https://flags.example.com", "POST, PUT, DELETE or any other write to /flags", &caveats.Span{Seconds: 600}, new(auth.MaxValidity(600)))
		s.request(&caveats.Requester{ID: "agent", Label: "Support agent"}, "https://mcp.example.com", "refund_order", Window(-time.Minute, 12*time.Minute))
		s.request(&caveats.Requester{ID: "laptop", Email: "on-call@example.com"}, "https://k8s.example.com", "DELETE /api/v1/namespaces/staging")
		s.inbox(reviewer, "3 waiting for you")
		reviewer.look("inbox-3")

		reviewer.tab.MustElement(`a[href="` + again + `"]`).MustClick()
		find(t, reviewer.tab, "#twins", "was denied .* by on-call@example.com: “That is production.”")
		reviewer.look("inbox-twin")
		reviewer.open(lapsed)
		reviewer.expect("Time ran out")
		reviewer.look("inbox-lapsed")
		find(t, reviewer.tab, "a", "^Inbox$").MustClick()
		find(t, reviewer.tab, "button", "Sign out").MustClick()
		reviewer.expect("Welcome back")
	})

	t.Run("long names", func(t *testing.T) {
		s := newInboxSite(t, browser)
		long := strings.Repeat("W", 400)
		reviewer := s.desk("on-call." + long[:120])
		for _, words := range []string{long, "<img src=x onerror=alert(1)> \u202eيرجى الموافقة z" + strings.Repeat("\u0301", 60)} {
			by := &caveats.Requester{ID: "x", Label: words, Email: "x@example.com"}
			s.request(by, words, words)
			reviewer.open(s.request(by, words, words))
			reviewer.click("deny")
			reviewer.expect("Request denied")
		}
		s.inbox(reviewer, "2 waiting for you")
		reviewer.look("inbox-long")
		Has(t, reviewer.tab.MustElement("#for-you .who").MustText(), "(x@example.com)")
		Equal(t, "images", len(reviewer.tab.MustElements("img")), 0)
	})

	t.Run("300 rows keep their place through a refresh", func(t *testing.T) {
		s := newInboxSite(t, browser)
		for i := range 299 {
			s.request(&caveats.Requester{ID: fmt.Sprint("job-", i%7)}, db, fmt.Sprint("DELETE /db/orders/", i))
		}
		reviewer := s.desk("on-call")
		s.inbox(reviewer, "299 waiting for you")
		row := "#" + *reviewer.tab.MustElements("li")[150].MustAttribute("id")
		reviewer.tab.MustEval(`row => document.querySelector(row).scrollIntoView()`, row)

		s.request(developer, db, "DELETE /db/invoices", Window(-time.Minute, time.Minute)) // which comes first
		Eventually(t, "the page has refreshed", func() bool { return reviewer.tab.MustInfo().Title == "300 waiting for you" })
		top := reviewer.tab.MustWaitLoad().MustEval(`row => Math.round(document.querySelector(row).getBoundingClientRect().top)`, row).Int()
		Equal(t, fmt.Sprint("the row is still at the top, at ", top), -5 < top && top < 5, true)
		reviewer.look("inbox-300")
	})

	t.Run("the waiting page keeps the selection of its link", func(t *testing.T) {
		s := newInboxSite(t, browser)
		link, requester, reviewer := s.request(&caveats.Requester{ID: "x", Email: "dev@example.com"}, db, "DELETE /db/orders"), s.desk("dev"), s.desk("on-call")
		requester.open(link)
		Check(proto.EmulationSetFocusEmulationEnabled{Enabled: true}.Call(requester.tab))
		requester.tab.MustEval(`() => getSelection().selectAllChildren(document.querySelector(".link"))`)
		reviewer.open(link)
		reviewer.click("approve")
		reviewer.expect("Request approved")
		requester.tab.MustEval(`() => new Promise(done => setTimeout(done, 6000))`) // a reload would end this with an error
		Equal(t, "selection", requester.tab.MustEval(`() => getSelection().toString().trim()`).Str(), link)

		requester.tab.MustActivate().MustElement("h1").MustClick()
		requester.expect("Request approved")
	})
}
