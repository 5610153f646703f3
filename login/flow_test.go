package login_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/login"
)

func serve(p *login.Provider, method, url string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	p.ServeHTTP(w, httptest.NewRequest(method, url, nil))
	return w
}

func TestSignIn(t *testing.T) {
	run(t, "", func(s *scene) {
		s.config.Scopes = []string{"groups", "email"}
		Equal(s, "visitor", s.start().visitor(), nil)
		start := s.get(s.login.LoginURL(pageURL))
		Equal(s, "scope", param(start.next(), "scope"), "openid email profile groups")
		Equal(s, "prompt", param(start.next(), "prompt"), "")
		Equal(s, "referrer policy", start.Header.Get("Referrer-Policy"), "no-referrer")
		other := s.get(s.login.LoginURL(pageURL)).next()
		seen := map[string]bool{}
		for _, name := range []string{"state", "nonce", "code_challenge"} {
			seen[param(start.next(), name)], seen[param(other, name)] = true, true
		}
		Equal(s, "different random values", len(seen), 6)

		s.arrives(start.next(), requester)
		Equal(s, "visitor", s.visitor(), &approval.Visitor{
			ID: "id-" + requester, Name: requester,
			Access: &caveats.Person{ID: "id-" + requester, Email: requester, Groups: []string{"dev", "ops"}},
		})
		Lacks(s, strings.Join(s.idp.Requests(), ""), pageSecret, "approve", testidp.UserInfoPath)
	})
}

func TestEachStepOnAnotherReplica(t *testing.T) {
	run(t, "", func(s *scene) {
		next := pageURL
		for range 5 {
			next = s.start().get(next).next()
		}
		Equal(s, "the page", s.start().get(next).text, "Hello, "+requester)
	})
}

func TestStateIsTiedToTheBrowser(t *testing.T) {
	run(t, "another browser's answer", func(s *scene) {
		theirs := s.start().callback(pageURL)
		s.newBrowser()
		Lacks(s, s.refused(theirs, "cookie is missing").text, pageSecret)
		mine := s.callback(pageURL)
		s.refused(theirs, "cookie is missing")
		s.refused(strings.Replace(mine, param(mine, "state"), param(mine, "state")[:20], 1), "cookie is missing")
		s.refused(redirectURL+"?code="+param(mine, "code"), "cookie is missing")
		Lacks(s, s.refused(redirectURL+"?error=x&error_description=call+this+number").text, "call this number")
		s.arrives(mine, requester)
	})
	run(t, "another browser's code", func(s *scene) {
		theirs := s.start().callback(pageURL)
		s.newBrowser()
		s.refused(redirectURL+"?code="+param(theirs, "code")+"&state="+param(s.callback(pageURL), "state"), "invalid_grant")
	})
	run(t, "signed in already", func(s *scene) {
		s.idp.SignInAs(testidp.Person(reviewer))
		theirs := s.start().callback(pageURL)
		s.newBrowser()
		s.idp.SignInAs(testidp.Person(requester))
		mine := s.callback(pageURL)
		s.arrives(mine, requester)
		for _, answer := range []string{theirs, mine} {
			Has(s, s.open(answer).text, "This sign-in is over")
			Equal(s, "name", s.visitor().Name, requester)
		}
	})
	run(t, "too late", func(s *scene) {
		first, second := s.start().callback(pageURL), s.callback(pageURL)
		time.Sleep(14 * time.Minute)
		held := s.cookies()
		s.arrives(first, requester)
		time.Sleep(time.Minute)
		s.newBrowser()
		s.browser.Jar.SetCookies(Must(url.Parse(site)), held)
		s.arrives(s.refused(second, "took too long").link("again"), requester)
	})
}

func TestEndsOnlyOnOurOrigin(t *testing.T) {
	run(t, "", func(s *scene) {
		s.start().arrives(pageURL, requester)
		for _, page := range []string{
			"", "https://evil.example/", "//evil.example/", "http://auth.example.com/", site + ":444/", site + ".evil.example/",
			site + "@evil.example/", "https://user@auth.example.com/", "javascript:alert(1)", "https:evil.example", "/\r\nA: b",
			redirectURL + "?next=/x", "/a/../login/",
		} {
			for _, link := range []string{s.login.LoginURL(page), s.login.ConfirmURL(page), redirectURL + "?done=" + url.QueryEscape(page), redirectURL + "?open=" + url.QueryEscape(page)} {
				r := s.get(link)
				Equal(s, "the answer for "+page, fmt.Sprint(r.StatusCode, r.next(), r.Cookies(), r.link("again")), "400[]")
			}
		}
		for page, want := range map[string]string{
			"/page?a=b#c": "/page?a=b#c", site + "//evil.example": "//evil.example", `/\evil.example`: "/%5Cevil.example",
			"https://AUTH.example.com:443/a%2Fb": "/a%2Fb", site: "/",
		} {
			Equal(s, "the end", s.open(s.login.LoginURL(page)).url, site+want)
		}
	})
}

func TestSwitchAccount(t *testing.T) {
	for name, c := range map[string]struct {
		issuer    string
		discovery func(object)
		prompt    string
	}{
		"Google":     {"https://accounts.google.com", nil, "select_account"},
		"Entra ID":   {"https://login.microsoftonline.com", set("cloud_instance_name", "microsoftonline.com"), "select_account"},
		"Okta":       {"https://example.okta.com", nil, "login"},
		"Keycloak":   {"https://sso.example.com", set("prompt_values_supported", []string{"none", "login", "consent"}), "login"},
		"advertised": {"https://sso.example.com", set("prompt_values_supported", []string{"select_account"}), "select_account"},
	} {
		run(t, name, func(s *scene) {
			s.idp.Issuer, s.config.Issuer = c.issuer, c.issuer
			s.network.Handle(c.issuer, s.idp.ServeHTTP) // in memory, whatever its name
			s.idp.Misbehave(faults{Discovery: c.discovery})
			s.start().arrives(pageURL, requester)
			atProvider := s.get(s.login.LoginURL(pageURL), "Sec-Fetch-Site", "same-origin").next()
			Equal(s, "prompt", param(atProvider, "prompt"), c.prompt)
			Equal(s, "name meanwhile", s.visitor().Name, requester)
			s.idp.SignInAs(testidp.Person(reviewer))
			s.arrives(atProvider, reviewer)
			Equal(s, "groups", s.person().Groups, nil)
		})
	}
	run(t, "cancelled", func(s *scene) {
		s.start().arrives(pageURL, requester)
		s.idp.SignInAs(nil)
		s.arrives(s.open(s.login.LoginURL(pageURL)).link("back"), requester)
	})
	for _, from := range []string{"cross-site", "same-site"} {
		run(t, "a link from "+from, func(s *scene) {
			s.arrives(s.start().get(s.login.LoginURL(pageURL), "Sec-Fetch-Site", from).next(), requester)
			s.idp.SignInAs(testidp.Person(reviewer))
			r := s.get(s.login.LoginURL(pageURL), "Sec-Fetch-Site", from)
			Equal(s, "the answer", fmt.Sprint(r.StatusCode, r.next(), r.Cookies()), "200[]")
			s.arrives(r.link("back"), requester)
			s.arrives(r.link("again"), reviewer)
		})
	}
}

func TestALinkFromAnOfficeProgram(t *testing.T) {
	// follow returns the last URL that such a program reaches short of the provider's answer.
	follow := func(s *scene, userAgent string) string {
		browser := s.browser
		defer func() { s.browser = browser }()
		s.newBrowser()
		for at := pageURL; ; {
			r := s.get(at, "User-Agent", userAgent)
			if r.next() == "" || strings.HasPrefix(at, issuer) {
				Equal(s, "an error status", r.StatusCode >= 400, false)
				return at
			}
			at = r.next()
		}
	}
	for _, userAgent := range []string{"Mozilla/4.0 (compatible; ms-office; MSOffice 16)", "Microsoft Office Existence Discovery"} {
		run(t, userAgent, func(s *scene) {
			last := follow(s.start(), userAgent)
			s.arrives(s.get(last).next(), requester)
			Equal(s, "where someone who is signed in goes", s.get(last).next(), pageURL)
			Lacks(s, strings.Join(s.idp.Requests(), ""), pageSecret)
		})
	}
	run(t, "one that does not say what it is", func(s *scene) {
		last := follow(s.start(), "Mozilla/5.0")
		s.refused(last, "paste it")
		s.arrives(pageURL, requester)
		Has(s, s.open(last).text, "paste it")
	})
	run(t, "a browser inside one", func(s *scene) {
		Has(s, s.start().get(s.login.LoginURL(pageURL), "User-Agent", "Mozilla/5.0 Office", "Sec-Fetch-Mode", "navigate").next(), issuer)
	})
}

// A choosyJar drops the cookies that it does not like.
type choosyJar struct {
	http.CookieJar
	keep func(*http.Cookie) bool
}

func (j choosyJar) SetCookies(u *url.URL, cookies []*http.Cookie) {
	for _, cookie := range cookies {
		if j.keep(cookie) {
			j.CookieJar.SetCookies(u, []*http.Cookie{cookie})
		}
	}
}

func TestBlockedCookies(t *testing.T) {
	run(t, "all", func(s *scene) {
		s.browser.Jar = choosyJar{s.browser.Jar, func(*http.Cookie) bool { return false }}
		s.start().refused(pageURL, "blocks cookies")
	})
	run(t, "only the session", func(s *scene) {
		jar := s.browser.Jar
		s.config.Lifetime = time.Minute
		s.browser.Jar = choosyJar{jar, func(c *http.Cookie) bool { return c.MaxAge != 60 }}
		r := s.start().refused(pageURL, "was not kept", "Allow cookies")
		s.browser.Jar = jar
		s.arrives(r.link("again"), requester)
	})
}

func TestRoutes(t *testing.T) {
	run(t, "", func(s *scene) {
		s.config.RedirectURL = site + "/tp/login"
		s.start()
		for path, status := range map[string]int{"/tp/login": 303, "/login": 303, "/": 404, "/tp/login/": 404, "/tp/login/x": 404, "/ogin": 404, "/x/tp/login": 404} {
			Equal(s, path, serve(s.login, http.MethodGet, path+"?next=/page").Code, status)
		}
		w := serve(s.login, http.MethodPost, s.login.LoginURL(pageURL))
		Equal(s, "status of a POST", w.Code, http.StatusMethodNotAllowed)
		Has(s, fmt.Sprint(w.Header()), "default-src 'none'", "frame-ancestors 'none'", "DENY", "no-store", "nosniff", "no-referrer")
	})
}
