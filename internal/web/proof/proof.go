// Package proof keeps the cookies which say that a person was there for one flow, a
// moment ago. Each is apart from any session, so a stolen session has none.
package proof

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/web"
	"github.com/macfly-go/tp/internal/web/seal"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	// Lifetime is how long a proof counts.
	Lifetime = 5 * time.Minute

	version = 1
)

// A cookie is a proof's stored form. A change needs a new version.
type cookie struct {
	Version int    `json:"v"`
	Made    int64  `json:"t"` // Unix milliseconds
	Flow    string `json:"f"`
	Who     string `json:"w"`
}

// Cookies are the proofs of one Confirmer.
type Cookies struct {
	jar  web.Jar
	name string
	box  *seal.Box
}

// New returns the proofs of an owner: any words that name the Confirmer and its
// settings. No other owner's proofs count for it.
func New(owner string, jar web.Jar, keys ...[]byte) (*Cookies, error) {
	box, err := seal.New("tp proof "+owner, keys...)
	return &Cookies{jar, jar.Name("tp-proof", owner), box}, err
}

// Set gives the browser the proof that who was there at that time, for the page's flow.
// It counts from then, since the evidence may have been held back on its way.
func (c *Cookies) Set(w http.ResponseWriter, pageURL, who string, at time.Time) error {
	flow := flowOf(pageURL)
	value, err := c.box.Seal(cookie{version, min(at.UnixMilli(), time.Now().UnixMilli()), flow, who})
	if err == nil {
		c.jar.Set(w, c.nameFor(flow), value, Lifetime)
	}
	return err
}

// Holder returns who the request proves was there for the page's flow, if anybody.
func (c *Cookies) Holder(r *http.Request, pageURL string) (who string, ok bool) {
	flow := flowOf(pageURL)
	for _, sent := range r.CookiesNamed(c.nameFor(flow)) {
		var p cookie
		if c.box.Open(sent.Value, &p) == nil && p.Version == version && p.Flow == flow && time.Since(time.UnixMilli(p.Made)) < Lifetime {
			return p.Who, true
		}
	}
	return "", false
}

// RemoveAll removes every proof that the request has.
func (c *Cookies) RemoveAll(w http.ResponseWriter, r *http.Request) {
	for _, sent := range r.Cookies() {
		if strings.HasPrefix(sent.Name, c.name+"-") {
			c.jar.Remove(w, sent.Name)
		}
	}
}

// nameFor differs by flow, so that tabs do not overwrite one another.
func (c *Cookies) nameFor(flow string) string { return c.name + "-" + flow[:8] }

// flowOf hashes what in a page's URL can name its flow: the path, and the query but
// for return_to.
func flowOf(pageURL string) string {
	if u, err := url.Parse(pageURL); err == nil {
		query := u.Query()
		query.Del(wire.ParamReturnTo)
		pageURL = u.EscapedPath() + "?" + query.Encode()
	}
	sum := sha256.Sum256([]byte(pageURL))
	return fmt.Sprintf("%x", sum[:16])
}
