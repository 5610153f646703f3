package signin

import (
	"net/http"
	"net/url"
	"time"

	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/web"
)

// ParamLogout is the query parameter that asks for a sign-out. It holds the page to return to.
const ParamLogout = "logout"

// The signed-out cookie only makes the next sign-in wait for a click, so it is not sealed.
// Its value is its version.
const (
	signedOutVersion  = "1"
	signedOutLifetime = 30 * 24 * time.Hour
)

// ServeLogout answers a request that has ParamLogout, for the sign-in served at self. If it
// is a POST from one of our pages, it calls signOut and returns the browser to the page.
func ServeLogout(w http.ResponseWriter, r *http.Request, self *url.URL, signOut func(http.ResponseWriter, *http.Request)) {
	refusal := web.Notice{Title: "Nothing has changed", Message: "To sign out, use the button on one of this server’s pages."}
	page, err := ReturnPage(self, r.URL.Query().Get(ParamLogout))
	site := r.Header.Get("Sec-Fetch-Site")
	switch {
	case r.Method != http.MethodPost:
		w.Header().Set("Allow", http.MethodPost)
		refusal.Status = http.StatusMethodNotAllowed
	case site != "same-origin" && (site != "" || !origin.Listed(self, r.Header.Get("Origin"))):
		refusal.Status = http.StatusForbidden
	case err != nil:
		refusal.Status, refusal.Detail = http.StatusBadRequest, err.Error()
	default:
		signOut(w, r)
		http.Redirect(w, r, page.String(), http.StatusSeeOther)
		return
	}
	refusal.Write(w)
}

// SignOut removes the session, every attempt and every proof.
func (c *Cookies[S, A]) SignOut(w http.ResponseWriter, r *http.Request) {
	c.jar.Remove(w, c.name)
	c.trim(w, c.attemptsOf(r), 0)
	c.Proofs.RemoveAll(w, r)
	c.jar.Set(w, c.signedOutName(), signedOutVersion, signedOutLifetime)
}

// SignedOut reports whether this browser has signed out since it last signed in.
func (c *Cookies[S, A]) SignedOut(r *http.Request) bool {
	return len(r.CookiesNamed(c.signedOutName())) > 0
}

func (c *Cookies[S, A]) signedOutName() string { return c.name + ".out" }
