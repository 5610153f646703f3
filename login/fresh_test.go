package login_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/web/seal"
)

// signedInFor signs the requester in, and lets time pass.
func (s *scene) signedInFor(d time.Duration) *scene {
	s.start().arrives(pageURL, requester)
	time.Sleep(d)
	return s
}

func (s *scene) confirmed(v *approval.Visitor, page string) bool {
	r := httptest.NewRequest(http.MethodPost, page, nil)
	for _, cookie := range s.cookies() {
		r.AddCookie(cookie)
	}
	return s.login.Confirmed(r, v, page)
}

// confirms checks that url leads to the page, with the requester's proof.
func (s *scene) confirms(url string) {
	s.Helper()
	s.arrives(url, requester)
	Equal(s, "confirmed", s.confirmed(s.visitor(), pageURL), true)
}

// provesNothing checks that url ends on a page with the text, and changes nothing.
func (s *scene) provesNothing(url, text string) reply {
	s.Helper()
	r := s.open(url)
	Has(s, r.text, text)
	Equal(s, "an error status", r.StatusCode >= 400, true)
	Equal(s, "the way back", r.link("back"), pageURL)
	Equal(s, "name", s.visitor().Name, requester)
	Equal(s, "cookies", len(s.cookies()), 1)
	return r
}

func TestConfirmation(t *testing.T) {
	run(t, "serves one person and one flow, for five minutes", func(s *scene) {
		v := s.signedInFor(0).visitor()
		Equal(s, "confirmed by a sign-in", s.confirmed(v, pageURL), false)
		time.Sleep(10 * time.Minute)
		atProvider := s.get(s.login.ConfirmURL(pageURL)).next()
		Equal(s, "max_age and prompt", param(atProvider, "max_age")+" "+param(atProvider, "prompt"), "0 login")
		s.start().confirms(atProvider) // on another replica
		Lacks(s, strings.Join(s.idp.Requests(), ""), pageSecret)

		Equal(s, "for another flow", s.confirmed(v, site+"/approve/another"), false)
		Equal(s, "for another person", s.confirmed(&approval.Visitor{ID: "id-" + reviewer}, pageURL), false)
		Equal(s, "for nobody", s.confirmed(nil, pageURL), false)
		Equal(s, "for no ID, with no proof", s.confirmed(&approval.Visitor{}, site+"/approve/another"), false)
		time.Sleep(5*time.Minute - time.Second)
		Equal(s, "in time", s.confirmed(v, pageURL), true)
		time.Sleep(time.Second)
		Equal(s, "too late", s.confirmed(v, pageURL), false)
	})
	run(t, "counts from the sign-in, however late its answer comes", func(s *scene) {
		answer := s.get(s.signedInFor(time.Minute).get(s.login.ConfirmURL(pageURL)).next()).next()
		time.Sleep(5*time.Minute - time.Second)
		s.confirms(answer)
		time.Sleep(time.Second)
		Equal(s, "too late", s.confirmed(s.visitor(), pageURL), false)
	})
	run(t, "goes by what the provider says now", func(s *scene) {
		s.signedInFor(time.Minute).idp.SignInAs(testidp.Person(requester, "dev"))
		s.confirms(s.login.ConfirmURL(pageURL))
		Equal(s, "groups", s.person().Groups, []string{"dev"})
	})
	run(t, "with nobody signed in, is a plain sign-in", func(s *scene) {
		s.start().arrives(s.login.ConfirmURL(pageURL), requester)
		Equal(s, "confirmed", s.confirmed(s.visitor(), pageURL), false)
	})
	run(t, "at Google, which refuses prompt=login", func(s *scene) {
		s.idp.Issuer, s.config.Issuer = "https://accounts.google.com", "https://accounts.google.com"
		s.network.Handle(s.config.Issuer, s.idp.ServeHTTP) // in memory, whatever its name
		atProvider := s.signedInFor(time.Minute).get(s.login.ConfirmURL(pageURL)).next()
		Equal(s, "prompt", param(atProvider, "prompt"), "")
		s.confirms(atProvider)
	})
}

func TestWhatProvesNothing(t *testing.T) {
	const stale, silent = "did not sign you in afresh", "did not say when"
	backdate := func(o object) { o["iat"] = o["iat"].(int64) - 300 }
	for name, c := range map[string]struct {
		faults
		ago  time.Duration
		want string
	}{
		"max_age ignored":            {faults{IgnoreMaxAge: true}, 10 * time.Minute, stale},
		"just after a sign-in":       {faults{IgnoreMaxAge: true}, 3 * time.Second, stale},
		"hidden by a fast clock":     {faults{IgnoreMaxAge: true, Clock: 20 * time.Second}, 20 * time.Second, stale},
		"hidden by a backdated iat":  {faults{IgnoreMaxAge: true, IDToken: backdate}, 31 * time.Second, stale},
		"auth_time in the future":    {faults{IDToken: func(o object) { o["auth_time"] = o["iat"].(int64) + 31 }}, 0, stale},
		"no auth_time":               {faults{OmitAuthTime: true}, 0, silent},
		"auth_time only in UserInfo": {faults{OmitAuthTime: true, IDToken: drop("groups"), UserInfo: func(o object) { o["auth_time"] = time.Now().Unix() }}, 0, silent},
		"a null auth_time":           {faults{IDToken: set("auth_time", nil)}, 0, silent},
		"auth_time as a word":        {faults{IDToken: set("auth_time", "now")}, 0, silent},
		"a huge auth_time":           {faults{IDToken: set("auth_time", 1e300)}, 0, silent},
		"no iat":                     {faults{IDToken: drop("iat")}, 0, silent},
	} {
		run(t, name, func(s *scene) {
			s.signedInFor(c.ago).idp.Misbehave(c.faults)
			r := s.provesNothing(s.login.ConfirmURL(pageURL), c.want)
			Equal(s, "offers another try", r.link("again") != "", c.want == stale)
		})
	}
	run(t, "a request that the visitor edited", func(s *scene) {
		atProvider := Must(url.Parse(s.signedInFor(time.Minute).get(s.login.ConfirmURL(pageURL)).next()))
		query := atProvider.Query()
		query.Del("max_age")
		query.Del("prompt")
		atProvider.RawQuery = query.Encode()
		s.confirms(s.provesNothing(atProvider.String(), stale).link("again"))
	})
	run(t, "an answer that was kept back", func(s *scene) {
		answer := s.get(s.signedInFor(0).get(s.login.ConfirmURL(pageURL)).next()).next()
		time.Sleep(6 * time.Minute)
		s.provesNothing(answer, stale)
	})
	for want, person := range map[string]object{"another account": testidp.Person(reviewer), "did not sign you in": nil} {
		run(t, want, func(s *scene) {
			s.signedInFor(time.Minute).idp.SignInAs(person)
			r := s.provesNothing(s.login.ConfirmURL(pageURL), want)
			s.idp.SignInAs(testidp.Person(requester))
			s.confirms(r.link("again"))
		})
	}
}

func TestConfirmationAllowsForClocksAndSlowPeople(t *testing.T) {
	for _, clock := range []time.Duration{-25 * time.Second, 0, 25 * time.Second} {
		for _, pause := range []time.Duration{0, 4 * time.Minute} {
			run(t, fmt.Sprint(clock, " ", pause), func(s *scene) {
				s.signedInFor(time.Minute + 999*time.Millisecond).idp.Misbehave(faults{Clock: clock})
				atProvider := s.get(s.login.ConfirmURL(pageURL)).next()
				time.Sleep(2 * pause)
				answer := s.get(atProvider).next()
				time.Sleep(pause + time.Millisecond)
				s.confirms(answer)
			})
		}
	}
}

// A replica that knows only version 1 must not open it.
func TestConfirmationIsVersion2(t *testing.T) {
	run(t, "", func(s *scene) {
		cookie := s.signedInFor(0).get(s.login.ConfirmURL(pageURL)).Cookies()[0]
		var stored object
		box := Must(seal.New(fmt.Sprintf("login attempt [%q,%q,%q]", issuer, testidp.ClientID, redirectURL), cookieKey(1)))
		NoError(s, box.Open(cookie.Value, &stored))
		Equal(s, "version", stored["v"], 2.0)
	})
}

// The fixture has a confirmation under way, its URL at the provider, and the proof that
// it ends in, sealed at the start of the fake clock. It must never change.
func TestConfirmationFixtureOpens(t *testing.T) {
	run(t, "", func(s *scene) {
		lines := strings.Fields(string(Must(os.ReadFile("testdata/confirmation-v2.txt"))))
		s.start().hold(Must(http.ParseCookie(lines[0]))...)
		s.confirms(lines[1])
		s.hold(Must(http.ParseCookie(lines[2]))...)
		Equal(s, "confirmed", s.confirmed(&approval.Visitor{ID: "id-" + requester}, pageURL), true)
	})
}
