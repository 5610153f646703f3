package passkey_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestSignOut(t *testing.T) {
	onSite(t, "", func(s *site, b *browser, d device) {
		signOut := func(from string) string {
			w, r := httptest.NewRecorder(), b.request("POST", s.LogoutURL(page), "")
			r.Header.Set("Sec-Fetch-Site", from)
			s.ServeHTTP(w, r)
			b.jar.SetCookies(homeURL, w.Result().Cookies())
			return w.Header().Get("Location")
		}
		b.signIn(d)
		signOut("cross-site")
		Equal(s, "signed in after another site's POST", b.visitor() != nil && b.confirmed(reviewer, page), true)
		Equal(s, "where it leads", signOut("same-origin"), page)
		Equal(s, "visitor", b.visitor(), nil)
		Equal(s, "confirmed", b.confirmed(reviewer, page), false)
		b.signIn(d)
		Equal(s, "signed in again", b.visitor().ID, reviewer)
	})
}

func TestEnrolmentLeadsBackToTheRequest(t *testing.T) {
	const back = `id="back" href="([^"]*)`
	onSite(t, "", func(s *site, b *browser, d device) {
		for _, prompt := range []string{s.LoginURL(page), s.ConfirmURL(page)} {
			enrol := b.send("GET", prompt, "").find(`id="enrol" href="([^"]*)`)
			Equal(s, "from the prompt", b.send("GET", enrol, "").find(back), page)
			line := b.post(enrol, d.create(b.challenge(enrol)), "address", reviewer)
			Has(s, line.text(), s.members[0].Key)
			Equal(s, "from the line", line.find(back), page)
			Equal(s, "signed in or confirmed", b.visitor() != nil || b.confirmed(reviewer, page), false)
		}
		Lacks(s, b.post(self, d.create(b.challenge(self)), "address", reviewer).text(), "to the request")
		Equal(s, "another origin", b.send("GET", self+"?enrol="+url.QueryEscape("https://other.example.test/"), "").Code, http.StatusBadRequest)
	})
}
