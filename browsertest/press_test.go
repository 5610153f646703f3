package browsertest_test

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/go-rod/rod/lib/proto"

	"github.com/macfly-go/tp/approval"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func (d desk) signInAs(who string) {
	d.browser.MustSetCookies(&proto.NetworkCookie{Name: "who", Value: who, Domain: "127.0.0.1", Path: "/"})
}

func (d desk) typeDenial(reason string) {
	d.tab.MustElement("summary").MustClick()
	d.tab.MustElement("textarea").MustInput(reason)
}

func TestPressesInBrowsers(t *testing.T) {
	browser := startChromium(t)

	t.Run("a reload repeats no press", func(t *testing.T) {
		s := newReviewSite(t, browser)
		var posts atomic.Int32
		identify := s.page.Identify
		s.page.Identify = func(r *http.Request) (*approval.Visitor, error) {
			if r.Method == http.MethodPost {
				posts.Add(1)
			}
			return identify(r)
		}
		link, ran := s.call("DELETE", "/db/orders", "", "")
		reviewer := s.desk("on-call")
		reviewer.open(link)
		reviewer.click("approve")
		reviewer.expect("Request approved")
		<-ran
		reviewer.tab.MustReload().MustWaitLoad()
		reviewer.expect("Request approved")
		Equal(t, "posts", posts.Load(), 1)
	})

	t.Run("a damaged link", func(t *testing.T) {
		s := newReviewSite(t, browser)
		link, _ := s.call("DELETE", "/db/orders", "", "")
		reviewer := s.desk("on-call")
		for _, damaged := range []string{link + ".", link[:len(link)-4]} {
			reviewer.open(damaged)
			Has(t, reviewer.tab.MustElement("main").MustText(), "Check that the link is complete")
		}
		reviewer.look("damaged")
	})

	t.Run("a reason of many short lines", func(t *testing.T) {
		s := newReviewSite(t, browser)
		reason := strings.Repeat("a step\n", 22) + "drop the table"
		link, _ := s.call("DELETE", "/db/orders", "", reason)
		reviewer := s.desk("on-call")
		reviewer.open(link)
		reviewer.tab.MustSetViewport(320, 568, 1, true)
		Equal(t, "reason", reviewer.tab.MustElement("#why").MustText(), reason)
		Equal(t, "what a phone hides", reviewer.tab.MustEval(hidden).Str(), "")
	})

	t.Run("a typed denial is kept for its author alone", func(t *testing.T) {
		s := newReviewSite(t, browser)
		identify := s.page.Identify
		s.page.LoginURL = func(string) string { return s.app }
		s.page.Identify = func(r *http.Request) (*approval.Visitor, error) {
			if Must(r.Cookie("who")).Value == "nobody" {
				return nil, nil
			}
			return identify(r)
		}
		link, _ := s.call("DELETE", "/db/orders", "", "")
		shared := s.desk("on-call.first")
		shared.open(link)
		shared.typeDenial("I do not trust this job")
		shared.signInAs("nobody")
		shared.click("deny")
		shared.expect("Welcome back")

		shared.signInAs("on-call.second")
		shared.open(link)
		Lacks(t, shared.tab.MustHTML(), "trust", "did not count")
		shared.signInAs("on-call.first")
		shared.open(link)
		Equal(t, "the author's text", shared.tab.MustElement("textarea").MustText(), "I do not trust this job")
	})
}
