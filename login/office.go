package login

import (
	"net/http"
	"strings"
)

// fromOffice reports whether r is from a mail or office program that follows a
// link's redirects itself, and then opens a browser at the last. A sign-in that it
// began would leave the cookie with the program, so it is stopped at open instead.
// One that goes unnoticed ends on noAttempt, which says to paste the link.
func fromOffice(r *http.Request) bool {
	return r.Header.Get("Sec-Fetch-Mode") == "" && strings.Contains(strings.ToLower(r.UserAgent()), "office")
}

// open is the last stop for such a program, and sends a browser on to the page.
func (p *Provider) open(w http.ResponseWriter, r *http.Request, page string) {
	if fromOffice(r) {
		p.show(w, r, needsBrowser, "")
		return
	}
	redirect(w, p.absolute(page))
}
