package web

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"time"
)

// A Jar sets a browser's cookies for our pages. Package seal makes their values.
type Jar struct {
	Secure bool // the pages are served over https
}

// Name returns a cookie's name. It includes a hash of the owner, because servers on one host share
// cookies across ports.
func (j Jar) Name(kind, owner string) string {
	sum := sha256.Sum256([]byte(owner))
	name := fmt.Sprintf("%s-%x", kind, sum[:3])
	if j.Secure {
		return "__Host-" + name // a sibling subdomain cannot set such a cookie
	}
	return name
}

// Set uses SameSite=Lax, because people arrive from other sites: from a provider,
// and by a link in a chat.
func (j Jar) Set(w http.ResponseWriter, name, value string, life time.Duration) {
	http.SetCookie(w, &http.Cookie{
		Name: name, Value: value, Path: "/", MaxAge: int(life.Seconds() + 0.999),
		Secure: j.Secure, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}

// Remove deletes a cookie.
func (j Jar) Remove(w http.ResponseWriter, name string) { j.Set(w, name, "", -time.Hour) }
