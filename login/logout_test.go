package login_test

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// send makes one request with one header.
func (s *scene) send(method, url, header, value string) *http.Response {
	request := Must(http.NewRequest(method, url, nil))
	request.Header.Set(header, value)
	response := Must(s.browser.Do(request))
	NoError(s, response.Body.Close())
	return response
}

func (s *scene) signOut() *http.Response {
	return s.send(http.MethodPost, s.login.LogoutURL(pageURL), "Sec-Fetch-Site", "same-origin")
}

func TestSignOut(t *testing.T) {
	run(t, "the next sign-in waits for a click", func(s *scene) {
		s.start().arrives(pageURL, requester)
		Equal(s, "where it leads", s.signOut().Header.Get("Location"), pageURL)
		for _, url := range []string{pageURL, s.login.ConfirmURL(pageURL)} {
			Has(s, s.open(url).text, "You are signed out")
		}
		signIn := s.open(pageURL).link("again")
		Has(s, s.get(signIn, "Sec-Fetch-Site", "cross-site").text, "You are signed out")
		Equal(s, "visitor", s.visitor(), nil)

		atProvider := s.get(signIn, "Sec-Fetch-Site", "same-origin").next()
		Equal(s, "prompt", param(atProvider, "prompt"), "login")
		s.idp.SignInAs(testidp.Person(reviewer))
		s.arrives(atProvider, reviewer)
		Equal(s, "cookies left", len(s.cookies()), 1)
	})
	run(t, "it ends proofs, and sign-ins in other tabs", func(s *scene) {
		s.start().arrives(pageURL, requester)
		s.arrives(s.login.ConfirmURL(pageURL), requester)
		otherTab := s.callback(pageURL)
		Equal(s, "cookies before", len(s.cookies()), 3)
		s.signOut()
		Equal(s, "cookies after", len(s.cookies()), 1)
		s.refused(otherTab, "cookie is missing")
	})
	run(t, "only a POST from our origin counts", func(s *scene) {
		s.start().arrives(pageURL, requester)
		for _, c := range [][5]string{
			{"GET", pageURL, "Sec-Fetch-Site", "same-origin", "405"},
			{"POST", pageURL, "Sec-Fetch-Site", "cross-site", "403"},
			{"POST", pageURL, "Sec-Fetch-Site", "same-site", "403"},
			{"POST", pageURL, "Origin", "https://other.example.com", "403"},
			{"POST", pageURL, "Origin", "", "403"},
			{"POST", "https://other.example.com/", "Sec-Fetch-Site", "same-origin", "400"},
		} {
			r := s.send(c[0], s.login.LogoutURL(c[1]), c[2], c[3])
			Equal(s, fmt.Sprint(c), fmt.Sprint(r.StatusCode, r.Cookies()), c[4]+" []")
		}
		s.send(http.MethodPost, s.login.LogoutURL(pageURL), "Origin", site)
		Equal(s, "visitor, in a browser with no Sec-Fetch-Site", s.visitor(), nil)
	})
	run(t, "version 1 of its cookie counts", func(s *scene) {
		s.start().hold(Must(http.ParseCookie(strings.TrimSpace(string(Must(os.ReadFile("testdata/signed-out-v1.txt"))))))...)
		Has(s, s.open(pageURL).text, "You are signed out")
	})
}
