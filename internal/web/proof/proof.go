// Package proof keeps cookies that prove that a person was present for one flow in the last few
// minutes. They are separate from the session cookie, so stealing that is not enough.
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

// Cookies sets and reads the proofs of one Confirmer.
type Cookies struct {
	jar  web.Jar
	name string
	box  *seal.Box
}

// New returns the Cookies of an owner, which is any text that identifies the Confirmer and its
// settings. Proofs of another owner do not count.
func New(owner string, jar web.Jar, keys ...[]byte) (*Cookies, error) {
	box, err := seal.New("tp proof "+owner, keys...)
	return &Cookies{jar, jar.Name("tp-proof", owner), box}, err
}

// Set gives the browser a proof that who was present at the given time, for the page's flow. The
// proof's lifetime starts then, so delaying the evidence does not extend it.
func (c *Cookies) Set(w http.ResponseWriter, pageURL, who string, at time.Time) error {
	flow := flowOf(pageURL)
	value, err := c.box.Seal(cookie{version, min(at.UnixMilli(), time.Now().UnixMilli()), flow, who})
	if err == nil {
		c.jar.Set(w, c.nameFor(flow), value, Lifetime)
	}
	return err
}

// Holder returns the person in the request's proof for the page's flow, if it has one.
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

// flowOf identifies a flow by a hash of its page's path and query, without return_to.
func flowOf(pageURL string) string {
	if u, err := url.Parse(pageURL); err == nil {
		query := u.Query()
		query.Del(wire.ParamReturnTo)
		pageURL = u.EscapedPath() + "?" + query.Encode()
	}
	sum := sha256.Sum256([]byte(pageURL))
	return fmt.Sprintf("%x", sum[:16])
}
