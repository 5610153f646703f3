package login_test

import (
	"bytes"
	"cmp"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/login"
)

const (
	site        = "https://auth.example.com"
	issuer      = "https://id.example.net"
	redirectURL = site + "/login"
	pageSecret  = "THE-SECRET-OF-THE-PAGE"
	pageURL     = site + "/approve/" + pageSecret + "?return_to=https%3A%2F%2Fapp.example.com%2F&x=1"
	requester   = "requester@example.com"
	reviewer    = "reviewer@example.com"
)

type (
	object = testidp.Object
	faults = testidp.Faults
)

func cookieKey(b byte) []byte { return bytes.Repeat([]byte{b}, 32) }

func set(name string, value any) func(object) { return func(o object) { o[name] = value } }

func drop(names ...string) func(object) {
	return func(o object) {
		for _, name := range names {
			delete(o, name)
		}
	}
}

func endpoint(path string, handler http.HandlerFunc) faults {
	return faults{Endpoints: map[string]http.HandlerFunc{path: handler}}
}

// timedOut is in both of net/http's texts for a client's timeout. Which one it gives
// depends on which of its two timers fires first.
const timedOut = "exceeded"

func hang(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
}

// A scene is a provider, a site with a page that needs a sign-in, and a browser,
// on a network in memory and a fake clock.
type scene struct {
	*testing.T
	network *Network
	idp     *testidp.Provider
	config  login.Config
	login   *login.Provider
	browser *http.Client
}

// run gives test a scene that has yet to start.
func run(t *testing.T, name string, test func(*scene)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			s := &scene{T: t, network: NewNetwork(t), idp: testidp.New(issuer)}
			s.idp.SignInAs(testidp.Person(requester, "dev", "ops"))
			s.network.Handle(issuer, s.idp.ServeHTTP)
			s.network.Handle(site, s.serveSite)
			s.config = login.Config{
				Issuer: issuer, ClientID: testidp.ClientID, ClientSecret: testidp.ClientSecret,
				RedirectURL: redirectURL, Keys: [][]byte{cookieKey(1)}, HTTP: s.network.Client(),
			}
			s.newBrowser()
			test(s)
		})
	})
}

// start starts the site with the scene's config, or restarts it.
func (s *scene) start() *scene {
	s.Helper()
	var err error
	s.login, err = login.New(s.Context(), s.config)
	NoError(s, err)
	return s
}

func (s *scene) newBrowser() {
	s.browser = s.network.Client()
	s.browser.Jar = Must(cookiejar.New(nil))
	s.browser.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
}

func (s *scene) serveSite(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/login" {
		s.login.ServeHTTP(w, r)
	} else if visitor := Must(s.login.Identify(r)); visitor == nil {
		http.Redirect(w, r, s.login.LoginURL(site+r.RequestURI), http.StatusSeeOther)
	} else {
		_, _ = io.WriteString(w, "Hello, "+visitor.Name)
	}
}

type reply struct {
	*http.Response
	url, html, text string
}

func (r reply) next() string { return r.Header.Get("Location") }

// link returns the target of the link with the id, or "".
func (r reply) link(id string) string {
	if found := regexp.MustCompile(`id="` + id + `" href="(.*?)"`).FindStringSubmatch(r.html); found != nil {
		return html.UnescapeString(found[1])
	}
	return ""
}

// get makes one request, with pairs of header names and values.
func (s *scene) get(url string, header ...string) reply {
	s.Helper()
	request := Must(http.NewRequest(http.MethodGet, url, nil))
	for ; len(header) > 0; header = header[2:] {
		request.Header.Set(header[0], header[1])
	}
	response, err := s.browser.Do(request)
	NoError(s, err)
	body := string(Must(io.ReadAll(response.Body)))
	NoError(s, response.Body.Close())
	return reply{response, url, body, html.UnescapeString(body)}
}

// open follows redirects, as many as one sign-in takes.
func (s *scene) open(url string) reply {
	s.Helper()
	for range 6 {
		r := s.get(url)
		if url = r.next(); url == "" {
			return r
		}
	}
	s.Fatal("the redirects loop")
	return reply{}
}

// callback starts a sign-in, and returns where the provider sends the browser.
func (s *scene) callback(page string) string {
	return s.get(s.get(s.login.LoginURL(page)).next()).next()
}

// arrives checks that url leads to the page, signed in under the name.
func (s *scene) arrives(url, name string) {
	s.Helper()
	r := s.open(url)
	Equal(s, "the end", r.url+" "+r.text, pageURL+" Hello, "+name)
}

// refused checks that url leads to a page with the texts, and signs nobody in.
func (s *scene) refused(url string, texts ...string) reply {
	s.Helper()
	r := s.open(url)
	Has(s, r.text, texts...)
	Lacks(s, r.text, testidp.ClientSecret, "<script")
	Equal(s, "an error status", r.StatusCode >= 400, true)
	Equal(s, "visitor", s.visitor(), nil)
	return r
}

func (s *scene) cookies() []*http.Cookie { return s.browser.Jar.Cookies(Must(url.Parse(site))) }

func (s *scene) identify(cookies ...*http.Cookie) *approval.Visitor {
	r := httptest.NewRequest(http.MethodGet, pageURL, nil)
	for _, cookie := range cookies {
		r.AddCookie(cookie)
	}
	return Must(s.login.Identify(r))
}

func (s *scene) visitor() *approval.Visitor { return s.identify(s.cookies()...) }

// person signs in, and returns as whom.
func (s *scene) person() *caveats.Person {
	s.Helper()
	if r := s.open(pageURL); !strings.HasPrefix(r.text, "Hello") {
		_, main, _ := strings.Cut(r.text, "<h1>")
		s.Fatalf("not signed in: %s", cmp.Or(main, r.text))
	}
	return s.visitor().Access.(*caveats.Person)
}

func param(rawURL, name string) string { return Must(url.Parse(rawURL)).Query().Get(name) }
