package login_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/login"
)

// direct is a transport that calls a handler, which is far quicker than a pipe.
type direct http.HandlerFunc

func (d direct) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	d(w, r.Clone(r.Context()))
	return w.Result(), nil
}

// FuzzSignIn runs whole sign-ins with any link, cookies and claims.
func FuzzSignIn(f *testing.F) {
	f.Add(pageURL, "", `{"email":"a@example.com","email_verified":true,"groups":["a"]}`, `{}`)
	f.Add("//evil.example/#x", "a=b", `{"hasgroups":"true","name":"A"}`, `{"email":"a@example.com","email_verified":"false"}`)
	f.Add(site+`/\a/../b?c#d`, "", `{"groups":"a","email":"a@example.com"}`, `{"_claim_names":{"groups":"x"},"email_verified":"true"}`)
	f.Fuzz(func(t *testing.T, page, cookies, idToken, userInfo string) {
		var inToken, inInfo object
		_, _ = json.Unmarshal([]byte(idToken), &inToken), json.Unmarshal([]byte(userInfo), &inInfo)
		s := &scene{T: t, network: NewNetwork(t), idp: testidp.New(issuer)}
		s.config = login.Config{
			Issuer: issuer, ClientID: testidp.ClientID, ClientSecret: testidp.ClientSecret, RedirectURL: redirectURL,
			Keys: [][]byte{cookieKey(1)}, HTTP: &http.Client{Transport: direct(s.idp.ServeHTTP)},
		}
		s.says(inToken, inInfo).newBrowser()
		s.browser.Transport = direct(s.login.ServeHTTP)

		start := s.get(s.login.LoginURL(page))
		if start.next() == "" {
			Equal(t, "status", start.StatusCode, http.StatusBadRequest)
			return
		}
		r := httptest.NewRequest(http.MethodGet, start.next(), nil)
		answer := Must(direct(s.idp.ServeHTTP).RoundTrip(r)).Header.Get("Location")
		r.Header.Set("Cookie", strings.TrimSuffix(start.Cookies()[0].Name, "-"+param(answer, "state")[:8])+"="+cookies)
		Equal(t, "visitor by a made-up cookie", Must(s.login.Identify(r)), nil)

		finish := s.get(answer)
		if finish.next() == "" {
			Equal(t, "visitor after an error", s.visitor(), nil)
			return
		}
		if end := s.get(finish.next()).next(); end != "" && !strings.HasPrefix(end, site+"/") {
			t.Errorf("the sign-in ended at %q", end)
		} else if _, err := url.Parse(end); err != nil {
			t.Error(err)
		}
		vouches := func(o object) bool {
			text, _ := o["email_verified"].(string)
			return o["email_verified"] == true || strings.EqualFold(text, "true")
		}
		visitor := s.visitor()
		if email := visitor.Access.(*caveats.Person).Email; email == "" {
			Equal(t, "the name warns", strings.HasPrefix(visitor.Name, "unverified account "), true)
		} else if (!vouches(inToken) || inToken["email"] != email) && (!vouches(inInfo) || inInfo["email"] != email) {
			t.Errorf("%q counts, though nothing verified it", email)
		}
	})
}
