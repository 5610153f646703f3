package approval_test

import (
	"errors"
	"html/template"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const site, app = "https://auth.example.test", "https://app.example.test"

// A fixture is one flow, for user 1, at a third party whose location has a path.
type fixture struct {
	*testing.T
	page    *approval.Page
	handler http.Handler
	client  *tp.Client
	pending *tp.Pending
	url     string
	logged  strings.Builder
}

func visitor(id uint64) func(*http.Request) (*approval.Visitor, error) {
	return func(*http.Request) (*approval.Visitor, error) {
		return &approval.Visitor{Name: "<i>user</i>\u202e", Access: &auth.DischargeRequest{Flyio: []*auth.FlyioAuth{{UserID: id}}}}, nil
	}
}

func run(t *testing.T, name string, test func(*fixture)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			f, n, log := &fixture{T: t}, NewNetwork(t), logrus.New()
			log.SetOutput(&f.logged)
			third := &tp.TP{
				Location: site + "/tp", Key: key, Log: log, ReturnToOrigins: []string{app},
				Store: Must(tp.NewMemoryStore(tp.PrefixMunger("/approve/"), 10)),
			}
			f.page = &approval.Page{
				TP: third, Identify: visitor(1),
				Describe: func(*http.Request, *approval.Visitor) (string, error) { return "<script>x</script>", nil },
				Caveats: func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) {
					return []macaroon.Caveat{Window(0, time.Hour)}, nil
				},
			}
			onInit := func(w http.ResponseWriter, r *http.Request) { third.RespondUserInteractive(w, r) }
			f.handler = http.StripPrefix("/tp", third.Handler(http.HandlerFunc(onInit), f.page))
			n.Handle(site, f.handler.ServeHTTP)
			f.client = tp.NewClient(FirstParty, tp.WithHTTP(n.Client()))
			f.pending = Must(f.client.Start(t.Context(), Token(Caveat(key, third.Location, auth.RequireUser(1)))))
			f.url, _ = f.pending.UserURL("")
			test(f)
		})
	})
}

func (f *fixture) request(method, form string, headers ...string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, f.url, strings.NewReader(form))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	f.handler.ServeHTTP(w, r)
	Has(f, w.Header().Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
	Equal(f, "headers", []string{w.Header().Get("X-Frame-Options"), w.Header().Get("Cache-Control"), w.Header().Get("Referrer-Policy")},
		[]string{"DENY", "no-store", "same-origin"})
	return w
}

func (f *fixture) post(decision string) *httptest.ResponseRecorder {
	return f.request("POST", "decision="+decision, "Sec-Fetch-Site", "same-origin")
}

func (f *fixture) expect(w *httptest.ResponseRecorder, status int, parts ...string) {
	f.Helper()
	Equal(f, "status", w.Code, status)
	Has(f, w.Body.String(), parts...)
}

func (f *fixture) expectUndecided() {
	f.Helper()
	NoError(f, f.client.Poll(f.Context(), f.pending))
	Equal(f, "decided", f.pending.Done(), false)
}

func TestDeciding(t *testing.T) {
	run(t, "approve", func(f *fixture) {
		w := f.request("GET", "")
		f.expect(w, 200, "&lt;script&gt;x", "&lt;i&gt;user", approval.Code(f.url), ">Approve<", ">Deny<")
		Lacks(f, w.Body.String(), "<script", "<i>", "\u202e", "http://", "https://")
		f.expect(f.request("POST", "decision=approve", "Origin", site), 200, "Request approved")
		f.expect(f.request("GET", ""), 409, "Already decided")
		NoError(f, f.client.Poll(f.Context(), f.pending))
		NoError(f, Verify(f.pending.Header()))
		time.Sleep(2 * time.Hour)
		ErrorHas(f, Verify(f.pending.Header()), "only valid until")
	})
	run(t, "deny", func(f *fixture) {
		f.expect(f.post("deny"), 200, "Request denied")
		f.expect(f.post("approve"), 409, "Already decided")
		ErrorHas(f, f.client.Poll(f.Context(), f.pending), "denied")
		f.expect(f.post("approve"), 404, "Already decided")
	})
	run(t, "expired", func(f *fixture) {
		time.Sleep(15 * time.Minute)
		f.url, _ = f.pending.UserURL(app + "/back")
		f.expect(f.post("approve"), 404, "This link has expired", `href="`+app+`/back"`)
	})
	for returnTo, want := range map[string]string{app + "/back?a=b": app + "/back?a=b", "https://evil.example.test": ""} {
		run(t, "return_to", func(f *fixture) {
			f.url, _ = f.pending.UserURL(returnTo)
			w := f.post("deny")
			Equal(f, "Location", w.Header().Get("Location"), want)
			Lacks(f, w.Body.String(), "evil")
		})
	}
}

func TestOnlyASameOriginPostDecides(t *testing.T) {
	run(t, "requests", func(f *fixture) {
		for _, headers := range [][]string{
			nil, {"Origin", "null"}, {"Origin", app}, {"Origin", "http://auth.example.test"},
			{"Sec-Fetch-Site", "cross-site", "Origin", site}, {"Sec-Fetch-Site", "same-site"}, {"Sec-Fetch-Site", "none"},
		} {
			f.expect(f.request("POST", "decision=approve", headers...), 403, "Nothing was decided")
		}
		Has(f, f.logged.String(), "level=warning", "another origin")
		f.url += "?decision=approve"
		for method, status := range map[string]int{"GET": 200, "HEAD": 200, "PUT": 405, "POST": 400} {
			f.expect(f.request(method, "", "Sec-Fetch-Site", "same-origin"), status)
		}
		f.expectUndecided()
	})
}

func TestTheLinkAloneProvesNothing(t *testing.T) {
	broken := errors.New("INTERNAL")
	for name, c := range map[string]struct {
		change func(*approval.Page)
		status int
		says   string
	}{
		"no Identify":  {func(p *approval.Page) { p.Identify = nil }, 500, "went wrong"},
		"no Caveats":   {func(p *approval.Page) { p.Caveats = nil }, 500, "went wrong"},
		"no TP":        {func(p *approval.Page) { p.TP = nil }, 500, "went wrong"},
		"signed out":   {func(p *approval.Page) { p.Identify = signedIn }, 403, "Sign in first"},
		"another user": {func(p *approval.Page) { p.Identify = visitor(2) }, 403, "You cannot answer"},
		"no Access": {func(p *approval.Page) {
			p.Identify = func(*http.Request) (*approval.Visitor, error) { return &approval.Visitor{Name: "x"}, nil }
		}, 403, "You cannot answer"},
		"Identify fails, with a visitor": {func(p *approval.Page) {
			p.Identify = func(r *http.Request) (*approval.Visitor, error) { return Must(visitor(1)(r)), broken }
		}, 500, "went wrong"},
		"Identify fails": {func(p *approval.Page) {
			p.Identify = func(*http.Request) (*approval.Visitor, error) { return nil, broken }
		}, 500, "went wrong"},
	} {
		run(t, name, func(f *fixture) {
			c.change(f.page)
			for _, w := range []*httptest.ResponseRecorder{f.request("GET", ""), f.post("approve"), f.post("deny")} {
				f.expect(w, c.status, c.says)
				Lacks(f, w.Body.String(), "INTERNAL", "&lt;script", "<form")
			}
			f.expectUndecided()
			Equal(f, "logs the caveat", strings.Contains(f.logged.String(), "account 1"), name == "another user")
		})
	}
	run(t, "Caveats fails", func(f *fixture) {
		f.page.Caveats = func(r *http.Request, _ *approval.Visitor) ([]macaroon.Caveat, error) {
			return nil, errors.Join(broken, errors.New(r.URL.Path))
		}
		f.expect(f.post("approve"), 500, "went wrong")
		f.expectUndecided()
		Has(f, f.logged.String(), "INTERNAL")
		Lacks(f, f.logged.String(), f.url[len(f.url)-20:])
	})
}

func TestLoginKeepsReturnTo(t *testing.T) {
	run(t, "behind a proxy", func(f *fixture) {
		f.page.Identify = signedIn
		f.page.LoginURL = func(pageURL string) string { return "/login?next=" + url.QueryEscape(pageURL) }
		public, _ := f.pending.UserURL(app + "/back?a=b&c")
		f.url = strings.Replace(public, site, "http://inner.example.test", 1)
		w := f.request("GET", "")
		Equal(f, "status", w.Code, 303)
		Equal(f, "next", Must(url.Parse(w.Header().Get("Location"))).Query().Get("next"), public)
	})
}

func TestOwnTemplate(t *testing.T) {
	run(t, "replaced", func(f *fixture) {
		f.page.Template = template.Must(template.New("").Parse("{{.State}}: {{.Description}}"))
		Equal(f, "page", f.request("GET", "").Body.String(), "asking: &lt;script&gt;x&lt;/script&gt;")
		f.page.Template = template.Must(template.New("").Parse("half {{.Missing}}"))
		w := f.request("GET", "")
		f.expect(w, 500)
		Lacks(f, w.Body.String(), "half")
	})
}

func TestCodesDiffer(t *testing.T) {
	codes := map[string]bool{}
	for _, url := range []string{"/a/1", "/a/2", "/a?s=1", "/a?s=2"} {
		codes[approval.Code(url)] = true
	}
	Equal(t, "codes", len(codes), 4)
}
