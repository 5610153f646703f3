package demo_test

import (
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/cmd/tp/internal/demo"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestSigningIn(t *testing.T) {
	const self, page = "http://localhost:1/login", "http://localhost:1/approve/abc?return_to=x"
	s := Must(demo.NewSignIn(self, Key))
	post := func(url, site string) *httptest.ResponseRecorder {
		return Call(s, "POST", url, "email=a@example.com&groups=dev,+on+call,", "Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Site", site)
	}
	who := func(cookie string) *caveats.Person {
		r := httptest.NewRequest("GET", page, nil)
		r.Header.Set("Cookie", cookie)
		if visitor := Must(s.Identify(r)); visitor != nil {
			return caveats.PersonOf(visitor.Access)
		}
		return nil
	}
	answer := post(s.LoginURL(page), "same-origin")
	Equal(t, "where it leads", answer.Header().Get("Location"), page)
	Equal(t, "who", who(answer.Header().Get("Set-Cookie")), &caveats.Person{ID: "a@example.com", Email: "a@example.com", Groups: []string{"dev", "on call"}})
	Equal(t, "with a made-up cookie", who("tp_demo=abc"), nil)

	out := post(s.LogoutURL(page), "same-origin")
	Equal(t, "where signing out leads", out.Header().Get("Location"), page)
	Has(t, out.Header().Get("Set-Cookie"), "tp_demo=;", "Max-Age=0")

	for name, refused := range map[string]*httptest.ResponseRecorder{
		"from another site":      post(s.LoginURL(page), "cross-site"),
		"to another site":        post(s.LoginURL("https://elsewhere.test/"), "same-origin"),
		"out, from another site": post(s.LogoutURL(page), "cross-site"),
		"to nowhere":             post(self, "same-origin"),
		"by another name":        post(strings.Replace(s.LoginURL(page), "localhost", "rebound.test", 1), "same-origin"),
	} {
		Equal(t, name, []any{refused.Code / 100, refused.Header().Get("Set-Cookie")}, []any{4, ""})
	}
}
