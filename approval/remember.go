package approval

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/server/route"
	"github.com/macfly-go/tp/internal/web/seal"
)

const (
	clientCookieVersion = 1
	// maxCookie is the most that every cookie jar keeps (RFC 6265, section 6.1).
	maxCookie = 4096
	// timeSlack is spare room in a cookie, since a later time may take more characters.
	timeSlack = 64
)

// A clientCookie is the stored form of a remembered client's cookie. A change needs a new version.
type clientCookie struct {
	Version int          `json:"version"`
	Visitor review.Party `json:"visitor"`
	From    time.Time    `json:"from"`
	Until   time.Time    `json:"until"`
}

// canRemember reports whether an approval would give the client a cookie. Only Page.Handler can set
// one, and only a *caveats.Person can be restored from it.
func (v *visit) canRemember() bool {
	if person, _ := v.visitor.Access.(*caveats.Person); person == nil || v.Remember <= 0 || !v.inHandler || !v.terms.CanBeRemembered() {
		return false
	}
	cookie, err := v.newClientCookie(v.who.Party, time.Now())
	return err == nil && len(cookie.String())+timeSlack <= maxCookie
}

// setClientCookie gives the cookie to a client that is collecting an approval. It expires Remember
// after the approval, so collecting again does not prolong it.
func (p *Page) setClientCookie(w http.ResponseWriter, n *review.Note) {
	if n.RememberScope != p.RememberScope || time.Since(n.RememberFrom) >= max(p.Remember, 0) { // also true if RememberFrom is zero
		return
	}
	if cookie, err := p.newClientCookie(n.Visitor, n.RememberFrom); err == nil {
		http.SetCookie(w, cookie)
	}
}

// rememberedVisitor returns the visitor in the request's cookie, or nil.
func (p *Page) rememberedVisitor(r *http.Request) *Visitor {
	for _, cookie := range r.CookiesNamed(p.clientCookieName()) {
		var m clientCookie
		box, err := p.clientCookieBox()
		if err != nil || box.Open(cookie.Value, &m) != nil || m.Version != clientCookieVersion {
			continue
		}
		// Check the current setting too, so that shortening Remember affects existing cookies.
		if now := time.Now(); now.Before(m.Until) && max(now.Sub(m.From), 0) < p.Remember {
			return visitorOf(m.Visitor)
		}
	}
	return nil
}

func (p *Page) newClientCookie(who review.Party, from time.Time) (*http.Cookie, error) {
	box, err := p.clientCookieBox()
	if err != nil {
		return nil, err
	}
	until := from.Add(p.Remember)
	value, err := box.Seal(clientCookie{clientCookieVersion, who, from, until})
	base, _ := route.Split(p.TP.Location, "")
	home, badLocation := origin.Parse(p.TP.Location)
	return &http.Cookie{
		Name: p.clientCookieName(), Value: value, Path: route.Escape(base) + tp.InitPath, MaxAge: int((time.Until(until)-1)/time.Second) + 1,
		Secure: badLocation != nil || home.Scheme == "https", HttpOnly: true, SameSite: http.SameSiteLaxMode,
	}, err
}

// clientCookieName depends on the location, because servers on one host share cookies across ports.
func (p *Page) clientCookieName() string {
	sum := sha256.Sum256([]byte(strings.TrimRight(p.TP.Location, "/")))
	return fmt.Sprintf("tp_client_%x", sum[:4])
}

func (p *Page) clientCookieBox() (*seal.Box, error) {
	purpose := "tp approval client at " + strings.TrimRight(p.TP.Location, "/")
	if p.RememberScope != "" {
		purpose += "\x00" + p.RememberScope
	}
	return p.box(purpose)
}
