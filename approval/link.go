package approval

import (
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/server/route"
)

var errNoOrigin = errors.New("neither the page's URL nor TP.Location is an absolute http or https URL")

// publicURL returns the page's URL as the browser has it. The origin comes from
// the configuration, since a proxy or an attacker may have set the Host header.
func (f *flowState) publicURL() (*url.URL, error) {
	u, err := origin.Parse(f.TP.Store.UserSecretToURL(f.userSecret))
	if err != nil {
		if u, err = origin.Parse(f.TP.Location); err != nil {
			return nil, errNoOrigin
		}
		u.RawPath = route.MoveBelow(f.ticket.PagesBelow, f.r.URL.EscapedPath())
		u.Path, _ = url.PathUnescape(u.RawPath) // cannot fail: the path is escaped
	}
	u.RawQuery = f.r.URL.RawQuery
	return u, nil
}

// link returns the page's URL for reviewers. Unlike publicURL, it takes nothing from the request,
// which a client or a visitor could have changed.
func (f *flowState) link() (string, error) {
	ref, err := route.UserURL(f.TP.Store, f.userSecret, f.ticket.PagesBelow)
	if err != nil {
		return "", err
	}
	u, err := origin.Parse(ref)
	if err != nil {
		if u, err = origin.Parse(strings.TrimRight(f.TP.Location, "/") + tp.InitPath); err != nil {
			return "", errNoOrigin
		}
		if u, err = u.Parse(ref); err != nil { // resolved as the client resolves it
			return "", errors.New("the store's URL for the page is malformed")
		}
	}
	return u.String(), nil
}

// secretIn returns the user secret in a link that [flowState.link] made.
func (p *Page) secretIn(link string) string {
	if r, err := http.NewRequest(http.MethodGet, link, nil); err == nil {
		base, below := route.Split(p.TP.Location, r.URL.Path)
		if userSecret, err := route.UserSecret(p.TP.Store, route.PageRequest(p.TP.Store, r, base, below)); err == nil {
			return userSecret
		}
	}
	return path.Base(link)
}
