package browsertest_test

import (
	"fmt"
	"net/url"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/go-rod/rod/lib/proto"

	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/login"
)

func TestSignIn(t *testing.T) {
	const asking = "Approve this request"
	browser := startChromium(t)
	run := func(name, scheme string, test func(*signInScene), configure ...func(*login.Config)) {
		t.Run(name, func(t *testing.T) { test(newSignInScene(t, browser, scheme, configure...)) })
	}
	linkOn := func(origin, to string) string { return origin + "/link?to=" + url.QueryEscape(to) }

	for _, scheme := range []string{"http", "https"} {
		run("from a link on another site, over "+scheme, scheme, func(s *signInScene) {
			page, collect := s.ask(&caveats.User{Emails: []string{"requester@example.com"}}, &caveats.Group{Names: []string{"requesters"}})
			tab := s.open(linkOn(s.chat, page)).click("Follow").signIn("requester").shows(asking, "requester@example.com")
			Equal(s, "cookies that a script sees", tab.page.MustEval(`() => document.cookie`).Str(), "")
			cookies := s.browser.MustGetCookies()
			Equal(s, "cookies", len(cookies), 1)
			Equal(s, "__Host-", strings.HasPrefix(cookies[0].Name, "__Host-"), scheme == "https")
			tab.click("Approve").shows("Request approved")
			NoError(s, collect())
			Lacks(s, s.providerHeard(), path.Base(page), "prompt=")

			next, _ := s.ask()
			s.open(linkOn(s.chat, next)).click("Follow").shows(asking, "requester@example.com")
		})
	}

	run("no Referer, whatever the page's policy", "http", func(s *signInScene) {
		page, _ := s.ask()
		s.open(linkOn(s.site.URL, s.login.LoginURL(page))).click("Follow").signIn("requester").shows(asking)
		Lacks(s, s.providerHeard(), path.Base(page))
	})

	run("several tabs", "https", func(s *signInScene) {
		first, _ := s.ask()
		second, _ := s.ask()
		pages := []string{first, second, first}
		var tabs []signInTab
		for _, page := range pages {
			tabs = append(tabs, s.open(page))
		}
		for _, i := range []int{1, 0, 2} {
			Equal(s, "the tab's page", tabs[i].signIn("requester").shows(asking).page.MustInfo().URL, pages[i])
		}
	})

	run("abandoned sign-ins", "https", func(s *signInScene) {
		page, _ := s.ask()
		tab := s.open(page)
		for range 20 {
			tab.page.MustNavigate(page).MustWaitLoad()
		}
		size := 0
		for _, cookie := range s.browser.MustGetCookies() {
			size += cookie.Size
		}
		Equal(s, fmt.Sprint(size, " bytes is between 3000 and 4000"), 3000 < size && size < 4000, true)
		tab.signIn("requester").shows(asking)
	})

	run("switching accounts", "https", func(s *signInScene) {
		page, collect := s.ask(&caveats.User{Emails: []string{"guest@example.com", "reviewer@example.com"}})
		tab := s.open(page).signIn("guest").shows("You cannot", `unverified account "guest"`, "did not mark it as verified").fits("unverified")
		tab.click("Switch account").signIn("reviewer").shows(asking, "reviewer@example.com")
		Has(s, s.providerHeard(), "prompt=login")
		Lacks(s, s.providerHeard(), path.Base(page))
		tab.click("Approve").shows("Request approved")
		NoError(s, collect())
	})

	run("signing out", "https", func(s *signInScene) {
		page, _ := s.ask()
		s.open(page).signIn("requester").shows(asking).click("Sign out").shows("You are signed out").fits("signed-out")
		s.open(page).shows("You are signed out").click("Sign in").signIn("reviewer").shows(asking, "reviewer@example.com")
	})

	run("a link from another site switches nothing", "https", func(s *signInScene) {
		page, _ := s.ask()
		s.open(page).signIn("requester").shows(asking)
		link := linkOn(s.chat, s.login.LoginURL(page))
		tab := s.open(link).click("Follow").shows("already signed in", "requester@example.com")
		tab.fits("offer-switch").click("Back to the request").shows(asking, "requester@example.com")
		s.open(linkOn(s.chat, s.site.URL+"/login?state=x&code=y")).click("Follow").shows("sign-in is over", "requester@example.com")
		s.open(link).click("Follow").click("Switch account").signIn("reviewer").shows(asking, "reviewer@example.com")
	})

	run("a wrong secret", "https", func(s *signInScene) {
		page, _ := s.ask()
		tab := s.open(page).signIn("requester").shows("refused this server", "client secret", "invalid_client")
		tab.fits("wrong-secret").click("Try again").signIn("requester").shows("refused this server")
	}, func(c *login.Config) { c.ClientSecret = "a-wrong-secret" })

	run("a required claim", "https", func(s *signInScene) {
		page, _ := s.ask()
		tab := s.open(page).signIn("requester").shows("cannot sign in here", `"sub"`)
		tab.fits("wrong-account").click("Switch account").signIn("reviewer").shows(asking, "reviewer@example.com")
	}, func(c *login.Config) { c.Claims = map[string]string{"sub": "reviewer"} })

	t.Run("blocked cookies", func(t *testing.T) {
		s := newSignInScene(t, startChromiumWithoutCookies(t), "https")
		page, _ := s.ask()
		s.open(page).signIn("requester").shows("cookie is missing", "blocks cookies").fits("blocked-cookies")
		Equal(t, "sign-ins started", strings.Count(s.providerHeard(), "GET /auth?"), 1)
	})
}

// fits checks the page on a phone and a desktop, in both themes.
func (tab signInTab) fits(name string) signInTab {
	backgrounds := map[string]bool{}
	for _, theme := range []string{"light", "dark"} {
		Check(proto.EmulationSetEmulatedMedia{Features: []*proto.EmulationMediaFeature{{Name: "prefers-color-scheme", Value: theme}}}.Call(tab.page))
		backgrounds[tab.page.MustEval(`() => getComputedStyle(document.body).backgroundColor`).Str()] = true
		for _, width := range []int{320, 900} {
			tab.page.MustSetViewport(width, 620, 1, false)
			Equal(tab, "scrolls sideways", tab.page.MustEval(`() => document.documentElement.scrollWidth`).Int() > width, false)
			if *screenshots != "" {
				tab.page.MustScreenshot(filepath.Join(*screenshots, fmt.Sprint("login-", name, "-", theme, "-", width, ".png")))
			}
		}
	}
	Equal(tab, "themes", len(backgrounds), 2)
	return tab
}
