package browsertest_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/input"
	"github.com/go-rod/rod/lib/proto"
	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"
	reference "github.com/superfly/macaroon/tp"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A reviewSite is a third party whose sign-in is a cookie, and the reference's client.
type reviewSite struct {
	*testing.T
	browser *rod.Browser
	page    *approval.Page
	app     string
	links   chan string
	// holdPost, once set, keeps the next post's answer back until its browser gives up.
	holdPost atomic.Bool
}

func newReviewSite(t *testing.T, browser *rod.Browser) *reviewSite {
	s := &reviewSite{T: t, browser: browser.Timeout(2 * time.Minute), links: make(chan string, 10)}
	app := httptest.NewServer(Respond(200, "<h1>Welcome back</h1>", "Content-Type", "text/html"))
	t.Cleanup(app.Close)
	s.app = strings.Replace(app.URL, "127.0.0.1", "localhost", 1)
	s.page = &approval.Page{
		TP: &tp.TP{Key: Key, Store: Must(tp.NewMemoryStore(tp.PrefixMunger("/approve/"), 10)), ReturnToOrigins: []string{s.app}},
		Identify: func(r *http.Request) (*approval.Visitor, error) {
			who := Must(r.Cookie("who")).Value
			group, _, _ := strings.Cut(who, ".")
			return &approval.Visitor{ID: who, Name: who + "@example.com", Access: &caveats.Person{ID: who, Email: who + "@example.com", Groups: []string{group}}}, nil
		},
		LoginURL: func(string) string { return "/login" },
		Describe: approval.Describe, Caveats: approval.ValidFor(time.Hour), Remember: 8 * time.Hour,
		Notify: func(_ context.Context, r approval.Request) error { s.links <- r.URL; return nil },
	}
	handler := s.page.Handler()
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == "POST" && s.holdPost.Swap(false) {
			handler.ServeHTTP(httptest.NewRecorder(), r)
			<-r.Context().Done()
			return
		}
		handler.ServeHTTP(w, r)
	}))
	s.page.TP.Location = "http://" + server.Listener.Addr().String()
	server.Start()
	t.Cleanup(server.Close)
	return s
}

// fetch has the reference's client wait for a discharge, and returns its page.
func (s *reviewSite) fetch(policy ...macaroon.Caveat) (pageURL string, outcome <-chan error) {
	pages, result := make(chan string, 1), make(chan error, 1)
	client := reference.NewClient(FirstParty,
		reference.WithPollingBackoff(func(time.Duration) time.Duration { return 20 * time.Millisecond }),
		reference.WithUserURLCallback(func(_ context.Context, url string) error { pages <- url; return nil }))
	go func(ctx context.Context) {
		header, err := client.FetchDischargeTokens(ctx, Header(Token(Caveat(Key, s.page.TP.Location, policy...))))
		if err == nil {
			err = Verify(header)
		}
		result <- err
	}(s.Context())
	return Must(Must(url.Parse(s.page.TP.Location)).Parse(<-pages)).String(), result
}

// A desk is one person's browser profile.
type desk struct{ *scene }

func (s *reviewSite) desk(who string) desk {
	profile := s.browser.MustIncognito()
	profile.MustSetCookies(&proto.NetworkCookie{Name: "who", Value: who, Domain: "127.0.0.1", Path: "/"})
	d := desk{&scene{T: s.T, browser: profile}}
	d.tab = d.newTab()
	return d
}

// look checks that the page fits a phone and a desktop, in both themes.
func (d desk) look(name string) {
	for _, theme := range []string{"dark", "light"} {
		Check(proto.EmulationSetEmulatedMedia{Features: []*proto.EmulationMediaFeature{{Name: "prefers-color-scheme", Value: theme}}}.Call(d.tab))
		for _, width := range []int{320, 760} {
			d.tab.MustSetViewport(width, 700, 1, false)
			Equal(d, name+" scrolls sideways", d.tab.MustEval(`() => document.documentElement.scrollWidth`).Int() > width, false)
			if *screenshots != "" {
				d.tab.MustScreenshotFullPage(filepath.Join(*screenshots, fmt.Sprint("review-", name, "-", theme, "-", width, ".png")))
			}
		}
	}
}

func (d desk) ask(reason string) {
	d.tab.MustElement("textarea").MustSelectAllText().MustInput(reason)
	d.tab.Keyboard.MustType(input.Tab, input.Enter)
}

func TestReviewInBrowsers(t *testing.T) {
	browser := startChromium(t)
	purpose := &caveats.Purpose{Text: "Deploy the billing service to production"}
	policy := []macaroon.Caveat{
		&caveats.Group{Names: []string{"developer"}}, purpose, &caveats.Review{Approvals: 2, Groups: []string{"on-call"}}, new(auth.MaxValidity(1800)),
	}
	const reason = "Invoices have been failing since 14:10, and the fix is merged."

	t.Run("two approvals", func(t *testing.T) {
		s := newReviewSite(t, browser)
		pageURL, outcome := s.fetch(policy...)
		requester, first, second, stranger := s.desk("developer"), s.desk("on-call.primary"), s.desk("on-call.backup"), s.desk("sales")
		requester.open(pageURL + "?return_to=" + s.app)
		requester.look("explaining")
		long := strings.Repeat("長い理由。", 101)
		requester.ask(long)
		find(t, requester.tab, ".problem", anyText)
		Equal(t, "what was typed", requester.tab.MustElement("textarea").MustText(), long)
		requester.look("too-long")
		requester.ask(reason)
		requester.expect("Waiting for approval")

		link := <-s.links
		stranger.open(link)
		stranger.expect("You cannot answer")
		stranger.look("stranger")
		first.open(link)
		Has(t, first.tab.MustElement("main").MustText(), "developer@example.com asks for access for 30 minutes.", purpose.Text, reason)
		first.tab.Keyboard.MustType(input.Tab, input.Tab, input.Tab, input.Enter) // past the reason and Deny
		first.expect("You have approved")
		first.look("voted")
		find(t, requester.tab.MustActivate(), "li", "on-call.primary")
		requester.look("waiting")

		second.open(link)
		second.look("reviewing")
		second.click("approve")
		second.expect("Request approved")
		second.look("approved")
		NoError(t, <-outcome)
		requester.tab.MustActivate()
		requester.expect("Welcome back")
	})

	t.Run("denial and withdrawal", func(t *testing.T) {
		s := newReviewSite(t, browser)
		s.page.Notify = nil
		const hostile = "<img src=x onerror=alert(1)> يرجى الموافقة\n" + "WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW"
		requester, reviewer := s.desk("developer"), s.desk("on-call.primary")
		pageURL, outcome := s.fetch(policy...)
		requester.open(pageURL)
		requester.ask(hostile)
		reviewer.open(find(t, requester.tab, ".link", anyText).MustText())
		Equal(t, "reason", reviewer.tab.MustElement("#why").MustText(), hostile)
		reviewer.click("deny")
		reviewer.expect("Request denied")
		reviewer.look("denied")
		ErrorHas(t, <-outcome, "denied by on-call.primary@example.com")

		pageURL, outcome = s.fetch(policy...)
		requester.open(pageURL)
		requester.ask(reason)
		requester.click("withdraw")
		requester.expect("Request withdrawn")
		requester.look("withdrawn")
		ErrorHas(t, <-outcome, "withdrawn")
	})

	t.Run("a second click while the first is on its way", func(t *testing.T) {
		s := newReviewSite(t, browser)
		pageURL, outcome := s.fetch(purpose)
		visitor := s.desk("developer")
		visitor.open(pageURL + "?return_to=" + s.app)
		visitor.look("consent")
		s.holdPost.Store(true)
		visitor.tab.MustElement("button[value=approve]").MustFocus()
		visitor.tab.Keyboard.MustType(input.Enter)
		NoError(t, <-outcome)
		visitor.tab.Keyboard.MustType(input.Enter)
		visitor.expect("Welcome back")
	})
}
