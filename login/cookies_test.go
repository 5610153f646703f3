package login_test

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/web/seal"
)

// session signs in, and returns the cookie.
func (s *scene) session() *http.Cookie {
	s.arrives(pageURL, requester)
	Equal(s, "cookies", len(s.cookies()), 1)
	return s.cookies()[0]
}

// hold replaces the browser's cookies.
func (s *scene) hold(cookies ...*http.Cookie) {
	s.newBrowser()
	s.browser.Jar.SetCookies(Must(url.Parse(site)), cookies)
}

func TestCookieAttributes(t *testing.T) {
	run(t, "", func(s *scene) {
		start := s.start().get(s.login.LoginURL(pageURL))
		cookies := append(start.Cookies(), s.get(s.get(start.next()).next()).Cookies()...)
		Equal(s, "cookies set and removed", len(cookies), 3)
		for _, c := range cookies {
			safe := strings.HasPrefix(c.Name, "__Host-") && c.Path == "/" && c.Domain == "" && c.Secure && c.HttpOnly &&
				c.SameSite == http.SameSiteLaxMode && c.MaxAge != 0
			Equal(s, "safety of "+c.Raw, safe, true)
		}
	})
}

func TestSessionExpires(t *testing.T) {
	for name, c := range map[string]struct{ then, now, lasts time.Duration }{
		"by default": {0, 0, time.Hour},
		"as set":     {8 * time.Hour, 8 * time.Hour, 8 * time.Hour},
		"shortened":  {time.Hour, time.Minute, time.Minute},
		"lengthened": {time.Minute, time.Hour, time.Minute},
	} {
		run(t, name, func(s *scene) {
			s.config.Lifetime = c.then
			cookie := s.start().session()
			s.config.Lifetime = c.now
			s.start()
			time.Sleep(c.lasts - time.Second)
			s.arrives(pageURL, requester)
			time.Sleep(time.Second)
			Equal(s, "visitor with the cookie kept", s.identify(cookie), nil)
		})
	}
}

func TestKeyRotation(t *testing.T) {
	run(t, "", func(s *scene) {
		old := s.start().session()
		underWay := s.callback(pageURL)
		s.config.Keys = [][]byte{cookieKey(2), cookieKey(1)}
		Equal(s, "name", s.start().identify(old).Name, requester)
		s.arrives(underWay, requester)
		s.config.Keys = s.config.Keys[:1]
		Equal(s, "name", s.start().visitor().Name, requester)
		Equal(s, "visitor by the old key", s.identify(old), nil)
	})
}

func TestSessionIsBound(t *testing.T) {
	// nameNow learns what the restarted site calls its session.
	nameNow := func(s *scene) string {
		name := s.start().get(s.login.LoginURL("/")).Cookies()[0].Name
		return name[:len(name)-len("-12345678")]
	}
	for name, change := range map[string]func(*scene){
		"nothing": func(*scene) {},
		"Issuer": func(s *scene) {
			s.config.Issuer = "https://other.example.net"
			s.network.Handle(s.config.Issuer, testidp.New(s.config.Issuer).ServeHTTP)
		},
		"ClientID":    func(s *scene) { s.config.ClientID = "another"; s.idp.Misbehave(faults{CodeFirst: true}) },
		"RedirectURL": func(s *scene) { s.config.RedirectURL = site + ":443/login" },
		"Claims":      func(s *scene) { s.config.Claims = map[string]string{"hd": "example.com"} },
		"Groups":      func(s *scene) { s.config.Groups = []string{"dev"} },
		"GroupsClaim": func(s *scene) { s.config.GroupsClaim = "roles" },
		"TrustEmail":  func(s *scene) { s.config.TrustEmail = true },

		"AnyClaims":            func(s *scene) { s.config.AnyClaims = map[string][]string{"hd": {"a", "b"}} },
		"VerifiedClaim":        func(s *scene) { s.config.VerifiedClaim = "xms_edov" },
		"TrustUnverifiedEmail": func(s *scene) { s.config.TrustUnverifiedEmail = true },
		"NoUserInfo":           func(s *scene) { s.config.NoUserInfo = true },
	} {
		run(t, name, func(s *scene) {
			cookie := s.start().session()
			change(s)
			s.newBrowser()
			cookie.Name = nameNow(s)
			Equal(s, "signed in", s.identify(cookie) != nil, name == "nothing")
		})
	}
	run(t, "an attempt too", func(s *scene) {
		answer, attempt := s.start().callback(pageURL), s.cookies()[0]
		s.config.RedirectURL = site + ":443/login"
		attempt.Name = nameNow(s) + "-12345678"
		s.hold(attempt)
		s.refused(answer, "cookie is missing")
	})
}

func TestDamagedCookies(t *testing.T) {
	run(t, "", func(s *scene) {
		session := s.start().session()
		s.callback(pageURL)
		attempt := s.cookies()[1]
		for _, value := range []string{"", "x", session.Value[1:], session.Value[:40] + "AAAA" + session.Value[44:], attempt.Value} {
			damaged := &http.Cookie{Name: session.Name, Value: value}
			Equal(s, "visitor", s.identify(damaged), nil)
			Equal(s, "name beside it", s.identify(damaged, session).Name, requester)
		}
		// Each of these would read as an attempt with an empty verifier.
		for _, value := range []string{"x", session.Value} {
			s.hold(&http.Cookie{Name: attempt.Name, Value: value})
			s.refused(redirectURL+"?code=x&state="+stateOf(""), "cookie is missing")
		}
	})
}

func TestManyTabs(t *testing.T) {
	page := func(i int) string { return fmt.Sprintf("%s/approve/%043d", site, i) }
	run(t, "each ends on its own page", func(s *scene) {
		s.start()
		answers := map[string]string{}
		for i := range 10 {
			answers[page(i)] = s.callback(page(i))
		}
		for want, answer := range answers {
			Equal(s, "the end", s.open(answer).url, want)
		}
		Equal(s, "cookies left", len(s.cookies()), 1)
	})
	run(t, "abandoned ones do not pile up", func(s *scene) {
		session := s.start().session()
		var older, newer string
		for i := range 60 {
			time.Sleep(time.Duration(i%2) * time.Second)
			older, newer = newer, s.callback(page(i)+"?"+strings.Repeat("x", (59-i)*13))
			size := -len(session.String())
			for _, c := range s.cookies() {
				size += len(c.String() + "; ")
			}
			if size > 4000 {
				s.Fatalf("%d bytes of cookies after %d starts", size, i+1)
			}
		}
		Equal(s, "the session", s.identify(s.cookies()...).Name, requester)
		Has(s, s.open(older).url, page(58))
		Has(s, s.open(newer).url, page(59))
	})
	run(t, "starts that cannot see one another", func(s *scene) {
		s.start()
		var first string
		var burst []*http.Cookie
		for range 30 {
			s.newBrowser()
			first = cmp.Or(first, s.callback(pageURL))
			burst = append(burst, s.cookies()...)
		}
		s.hold(burst...)
		s.arrives(first, requester)
		Equal(s, "attempts left fit", (len(s.cookies())-1)*len(burst[0].String()) < 4000, true)
	})
	run(t, "a link too long for a cookie", func(s *scene) {
		s.start().refused(pageURL+strings.Repeat("x", 2500), "too long")
		Equal(s, "cookies", len(s.cookies()), 0)
	})
}

// The fixture holds a session and an attempt, sealed at the start of the fake
// clock. It must never change.
func TestVersion1Opens(t *testing.T) {
	run(t, "", func(s *scene) {
		s.config.Claims, s.config.Groups, s.config.TrustEmail = map[string]string{"aud": testidp.ClientID}, []string{"ops", "dev"}, true
		s.start()
		lines := strings.Split(string(Must(os.ReadFile("testdata/cookies-v1.txt"))), "\n")
		cookies := Must(http.ParseCookie(strings.TrimSpace(lines[0])))
		Equal(s, "person", s.identify(cookies...).Access.(*caveats.Person), &caveats.Person{ID: "id-" + requester, Email: requester, Groups: []string{"dev", "ops"}})
		s.hold(cookies...)
		s.idp.SignInAs(testidp.Person(reviewer))
		s.arrives(strings.TrimSpace(lines[1]), reviewer)
	})
}

func TestLaterVersionDoesNotOpen(t *testing.T) {
	owner := fmt.Sprintf("[%q,%q,%q]", issuer, testidp.ClientID, redirectURL)
	sealed := func(purpose string, o object) string { return Must(Must(seal.New(purpose, cookieKey(1))).Seal(o)) }
	for version, opens := range map[int]bool{1: true, 3: false} {
		run(t, fmt.Sprint(version), func(s *scene) {
			session, now := s.start().session(), time.Now().UnixMilli()
			session.Value = sealed("login session "+owner+` {"groups_claim":"groups"}`, object{"v": version, "t": now, "x": now + 1, "s": "x"})
			Equal(s, "the session opens", s.identify(session) != nil, opens)
			session.Value = sealed("login session "+owner+` {"groups_claim":"groups"}`, object{"v": version, "t": now, "x": now + 1, "s": "x", "g": "AAAA"})
			Equal(s, "visitor whose groups do not unpack", s.identify(session), nil)
			s.hold(&http.Cookie{Name: session.Name + "-x", Value: sealed("login attempt "+owner, object{"v": version, "t": now, "k": "k"})})
			Equal(s, "the attempt opens", strings.Contains(s.open(redirectURL+"?state="+stateOf("k")).text, "has no code"), opens)
		})
	}
}

func stateOf(verifier string) string { return oauth2.S256ChallengeFromVerifier("state " + verifier) }
