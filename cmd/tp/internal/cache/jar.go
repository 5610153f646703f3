package cache

import (
	"cmp"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/publicsuffix"
)

// sessionLifetime is how long a cookie with no expiry of its own is kept.
const sessionLifetime = 24 * time.Hour

// A cookie is a Set-Cookie as it was received, with its path and expiry made
// absolute. Replaying it into the standard jar leaves every rule to that jar.
type cookie struct {
	Host    string    `json:"host"` // that set it
	Name    string    `json:"name"`
	Value   string    `json:"value"`
	Quoted  bool      `json:"quoted,omitempty"`
	Domain  string    `json:"domain,omitempty"`
	Path    string    `json:"path"`
	Secure  bool      `json:"secure,omitempty"`
	Expires time.Time `json:"expires"`
}

func newCookie(from *url.URL, c *http.Cookie) cookie {
	now := time.Now().UTC()
	life := sessionLifetime
	if c.MaxAge != 0 {
		life = time.Duration(min(c.MaxAge, int(maxKept/time.Second))) * time.Second
	} else if !c.Expires.IsZero() {
		life = min(c.Expires.Sub(now), maxKept)
	}
	path := c.Path
	if !strings.HasPrefix(path, "/") { // RFC 6265, 5.1.4
		path = cmp.Or(from.Path[:max(0, strings.LastIndex(from.Path, "/"))], "/")
	}
	return cookie{from.Host, c.Name, c.Value, c.Quoted, c.Domain, path, c.Secure, now.Add(max(life, -time.Second))}
}

func (c cookie) url() *url.URL { return &url.URL{Scheme: "https", Host: c.Host, Path: c.Path} }

// key is the same for a cookie and one that replaces it.
func (c cookie) key() [3]string {
	return [3]string{strings.ToLower(cmp.Or(strings.TrimPrefix(c.Domain, "."), c.url().Hostname())), c.Path, c.Name}
}

func (c cookie) addTo(j http.CookieJar) {
	j.SetCookies(c.url(), []*http.Cookie{{
		Name: c.Name, Value: c.Value, Quoted: c.Quoted, Domain: c.Domain, Path: c.Path, Secure: c.Secure, Expires: c.Expires,
	}})
}

// allowed reports whether the host may set the cookie. One that may not must not
// replace another host's either.
func (c cookie) allowed() bool {
	probe := standardJar()
	c.Expires = time.Time{}
	c.addTo(probe)
	return len(probe.Cookies(c.url())) > 0 && len(c.Name+c.Value+c.Path) <= maxEntrySize
}

func merge(older, newer []cookie) []cookie {
	all := slices.Clone(older)
	for _, c := range newer {
		all = append(slices.DeleteFunc(all, func(old cookie) bool { return old.key() == c.key() }), c)
	}
	return all
}

func standardJar() http.CookieJar {
	j, _ := cookiejar.New(&cookiejar.Options{PublicSuffixList: publicsuffix.List}) // it never fails
	return j
}

// Jar returns the saved cookies. Those that it receives are saved in turn.
func (c *Cache) Jar() http.CookieJar { return c.jar }

type jar struct {
	mu      sync.Mutex
	current http.CookieJar
	changes []cookie
}

func (j *jar) load(saved []cookie) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.current = standardJar()
	for _, c := range merge(saved, j.changes) {
		c.addTo(j.current)
	}
}

func (j *jar) received() []cookie {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.changes
}

func (j *jar) saved() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.changes = nil
}

func (j *jar) Cookies(u *url.URL) []*http.Cookie {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.current.Cookies(u)
}

func (j *jar) SetCookies(u *url.URL, cookies []*http.Cookie) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.current.SetCookies(u, cookies)
	for _, received := range cookies {
		if c := newCookie(u, received); c.allowed() {
			j.changes = merge(j.changes, []cookie{c})
		}
	}
}
