// Package demo has what tp serve -demo adds: a sign-in that believes anybody, and
// the commands to try it with.
package demo

import (
	_ "embed" // for signin.html
	"net/http"
	"net/url"
	"strings"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/web"
	"github.com/macfly-go/tp/internal/web/seal"
	"github.com/macfly-go/tp/internal/web/signin"
)

const (
	requester = "requester@example.com"
	reviewer  = "reviewer@example.com"

	cookieName = "tp_demo"
	maxForm    = 1 << 10 // so that the cookie fits
)

//go:embed signin.html
var formHTML string

var form = web.Parse(formHTML)

// A SignIn stands in for a login.Provider. Anyone may sign in as anyone.
type SignIn struct {
	self *url.URL
	box  *seal.Box
}

// NewSignIn returns the sign-in to be served at self, whose cookies the keys seal.
func NewSignIn(self string, keys ...[]byte) (*SignIn, error) {
	u, err := origin.Parse(self)
	if err != nil {
		return nil, err
	}
	box, err := seal.New("tp demo sign-in 1", keys...)
	return &SignIn{u, box}, err
}

// Identify returns who is signed in, or nil.
func (s *SignIn) Identify(r *http.Request) (*approval.Visitor, error) {
	var person caveats.Person
	if cookie, err := r.Cookie(cookieName); err != nil || s.box.Open(cookie.Value, &person) != nil {
		return nil, nil
	}
	return &approval.Visitor{ID: person.ID, Name: person.Email, Access: &person}, nil
}

// LoginURL returns the form that leads back to pageURL.
func (s *SignIn) LoginURL(pageURL string) string {
	return s.self.String() + "?next=" + url.QueryEscape(pageURL)
}

// LogoutURL returns the action of a form that signs out, and then leads to pageURL.
func (s *SignIn) LogoutURL(pageURL string) string {
	return s.self.String() + "?" + signin.ParamLogout + "=" + url.QueryEscape(pageURL)
}

// ServeHTTP shows the form, even to someone who is signed in, and takes its answer.
func (s *SignIn) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	web.Policy{}.Protect(w.Header())
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	next, err := origin.Parse(r.URL.Query().Get("next"))
	email := strings.TrimSpace(r.PostFormValue("email"))
	switch {
	case r.URL.Query().Has(signin.ParamLogout):
		signin.ServeLogout(w, r, s.self, func(w http.ResponseWriter, _ *http.Request) { web.Jar{}.Remove(w, cookieName) })
	// A web page can point its own name at this machine, and would then be same-origin.
	case !origin.IsLoopback(&url.URL{Host: r.Host}), http.NewCrossOriginProtection().Check(r) != nil:
		web.Notice{Status: http.StatusForbidden, Title: "Not signed in", Message: "The demo signs in only from its own page, on this machine."}.Write(w)
	case err != nil || !origin.Same(next, s.self):
		web.Notice{Status: http.StatusBadRequest, Title: "Not signed in", Message: "Open the link that tp discharge gave you."}.Write(w)
	case email == "":
		_ = web.Write(w, http.StatusOK, form, []string{requester, reviewer}) // our own template does not fail
	default:
		person := caveats.Person{ID: email, Email: email}
		for group := range strings.SplitSeq(r.PostFormValue("groups"), ",") {
			if group = strings.TrimSpace(group); group != "" {
				person.Groups = append(person.Groups, group)
			}
		}
		value, _ := s.box.Seal(person) // strings always encode
		http.SetCookie(w, &http.Cookie{Name: cookieName, Value: value, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode})
		http.Redirect(w, r, next.String(), http.StatusSeeOther)
	}
}
