package route_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestUserMiddleware(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		f, page := StartFlow(server), server.UserRequestMiddleware(Respond(200, "page"))
		for path, status := range map[string]int{"/user/" + f.User: 200, "/user/" + f.Poll: 404, "/user/": 404, "/other/" + f.User: 404} {
			w := Call(page, "GET", path, "")
			Equal(t, "status", w.Code, status)
			Equal(t, "Cache-Control", w.Header().Get("Cache-Control"), "no-store")
			Equal(t, "Referrer-Policy", w.Header().Get("Referrer-Policy"), "same-origin")
		}
		NoError(t, server.AbortPoll(t.Context(), f.Poll, "no"))
		CallPoll(server, f.Poll)
		Equal(t, "after collection", Call(page, "GET", "/user/"+f.User, "").Code, 404)
	})
}

func TestPrefixMunger(t *testing.T) {
	for _, m := range []tp.PrefixMunger{"/user/", "/u-", "/a%20b/", "/", "https://pages.example.test/user/", "https://pages.example.test/"} {
		Equal(t, "URL", m.UserSecretToURL("S"), string(m)+"S")
		secret, err := m.UserSecretFromRequest(httptest.NewRequest("GET", m.UserSecretToURL("S")+"?return_to=/x/y", nil))
		NoError(t, err)
		Equal(t, string(m), secret, "S")
	}
	for _, path := range []string{"/user/", "/user/S/more", "/superuser/S", "/S"} {
		_, err := Pages.UserSecretFromRequest(httptest.NewRequest("GET", path, nil))
		ErrorHas(t, err, "no user secret")
	}
}

func TestHandlerWorksWhereverItIsMounted(t *testing.T) {
	below := func(h http.Handler) http.Handler {
		mux := http.NewServeMux()
		mux.Handle("/auth/", h)
		return mux
	}
	mounts := map[string]func(http.Handler) http.Handler{
		"root":           func(h http.Handler) http.Handler { return h },
		"below":          below,
		"stripped":       func(h http.Handler) http.Handler { return below(http.StripPrefix("/auth", h)) },
		"slash stripped": func(h http.Handler) http.Handler { return below(http.StripPrefix("/auth/", h)) },
	}
	for name, mount := range mounts {
		for _, munger := range []tp.PrefixMunger{"/user/", "/auth/user/", Location + "/auth/user/"} {
			for _, path := range []string{"/auth", "/auth/"} {
				Subtest(t, fmt.Sprint(name, " ", munger, " ", path), func(t *testing.T, n *Network) {
					server := &tp.TP{Location: Location + path, Key: Key, Store: Must(tp.NewMemoryStore(munger, 1))}
					n.Handle(Location, mount(server.Handler(
						http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { server.RespondUserInteractive(w, r) }),
						http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
							Check(server.DischargeUserInteractive(r.Context(), Must(server.Store.UserSecretFromRequest(r))))
						}))).ServeHTTP)
					MustFetch(t, NewClient(n, tp.WithUserURLCallback(func(_ context.Context, userURL string) error {
						Has(t, userURL, Location+"/auth/user/")
						resp := Must(n.Client().Get(userURL))
						Equal(t, "page", resp.StatusCode, 200)
						return resp.Body.Close()
					})), Token(Caveat(Key, server.Location)))
				})
			}
		}
	}
	for _, user := range []http.Handler{nil, Respond(200, "")} {
		Equal(t, "an unknown route", Call(NewTP().Handler(nil, user), "GET", "/favicon.ico", "").Code, 404)
	}
}

func TestPageOnAnotherHostStaysThere(t *testing.T) {
	for _, munger := range []tp.PrefixMunger{"//pages.example.test/user/", "https://pages.example.test/user/"} {
		server := &tp.TP{Location: Location + "/auth", Key: Key, Store: Must(tp.NewMemoryStore(munger, 1))}
		h := server.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { server.RespondUserInteractive(w, r) }), Respond(200, "page"))
		Has(t, Call(h, "POST", "/auth"+tp.InitPath, InitBody(Caveat(Key, server.Location))).Body.String(), `"user_url":"`+string(munger))
	}
}

func returnTo(server *tp.TP, values ...string) (string, bool) {
	return server.ReturnTo(&http.Request{URL: &url.URL{RawQuery: url.Values{"return_to": values}.Encode()}})
}

var forbiddenReturns = []string{
	"", "/relative", "//app.example.test/", "https:app.example.test", "https:/app.example.test", "https:///app.example.test",
	"http://app.example.test/", "https://app.example.test:8443/", "https://app.example.test.evil.test/",
	"https://evilapp.example.test/", "https://sub.app.example.test/", "https://app.example.test./", "https://аpp.example.test/",
	"https://app.example.test@evil.test/", "https://evil.test@app.example.test/", "https://@app.example.test/",
	`https://evil.test\@app.example.test/`, `https://app.example.test/\evil.test`, "https://app.example.test%2f@evil.test/",
	"https://evil.test#https://app.example.test", " https://app.example.test/", "https://app.example.test/\r\nSet-Cookie: a=b",
	"https://app.exam\tple.test/", "https://app.example.test/#\x00", "https://app.example.test/\u202e", "https://app.example.test/\xff",
	"javascript://app.example.test/%0aalert(1)", "https://wıki.example.test/", "https://wİki.example.test/",
}

func TestReturnTo(t *testing.T) {
	server := &tp.TP{ReturnToOrigins: []string{"https://app.example.test", "https://wiki.example.test/", "http://localhost:3000", "*"}}
	for _, allowed := range []string{"https://app.example.test", "https://APP.example.test:443/a?b=c%20d#e", "https://wiki.example.test/é", "http://localhost:3000/"} {
		got, ok := returnTo(server, allowed)
		Equal(t, allowed, ok && got == allowed, true)
		_, ok = returnTo(new(tp.TP), allowed)
		Equal(t, "allowed with no origins", ok, false)
		_, ok = returnTo(server, allowed, allowed)
		Equal(t, "allowed when given twice", ok, false)
	}
	for _, forbidden := range forbiddenReturns {
		if got, ok := returnTo(server, forbidden); ok || got != "" {
			t.Errorf("%q was allowed", forbidden)
		}
	}
}

func FuzzReturnTo(f *testing.F) {
	for _, value := range append(forbiddenReturns, "https://app.example.test:443/a?b#c") {
		f.Add(value)
	}
	server := &tp.TP{ReturnToOrigins: []string{"https://app.example.test"}}
	// What no browser can take for another origin, written without net/url.
	safe := regexp.MustCompile(`^(?i:https://app\.example\.test)(:|:443)?([/?#][^\\\s\pC]*)?$`)
	f.Fuzz(func(t *testing.T, value string) {
		if got, ok := returnTo(server, value); ok && !safe.MatchString(got) {
			t.Errorf("%q was allowed", got)
		}
	})
}

func TestPathsThatAreNoRoute(t *testing.T) {
	for _, munger := range []tp.PrefixMunger{Pages, "/"} {
		for _, user := range []http.Handler{nil, Respond(200, "")} {
			server := &tp.TP{Location: Location + "/auth", Key: Key, Store: Must(tp.NewMemoryStore(munger, 1))}
			server.OnEvent = func(_ context.Context, e tp.Event) { t.Errorf("there was an event: %+v", e) }
			h := server.Handler(Respond(200, ""), user)
			for _, path := range []string{"/favicon.ico", "/auth/robots.txt", "/", "/auth/", "/user/"} {
				w := Call(h, "GET", path, "")
				Equal(t, path, []any{w.Code, w.Body.String()}, []any{404, "404 page not found\n"})
			}
			for _, path := range []string{
				"/other" + tp.InitPath, "/authx" + tp.InitPath, "/auth/" + tp.InitPath, tp.InitPath + "/", tp.InitPath + tp.InitPath,
				"/.well-known/MACFLY/3p", "/other" + tp.PollPathPrefix + "SECRET", "/auth/",
			} {
				w := Call(h, "POST", path, "")
				Equal(t, path, w.Code, 404)
				Has(t, AnswerOf(w).Error, "POST /auth"+tp.InitPath)
				Lacks(t, w.Body.String(), "expired", "SECRET")
			}
		}
	}
}

func TestRoute(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		f := StartFlow(server)
		server.Location += "/auth"
		for path, want := range map[string]string{
			tp.InitPath:                                 tp.InitPath,
			"/auth" + tp.PollPathPrefix + f.Poll:        "/auth" + tp.PollPathPrefix + "{secret}",
			"/other" + tp.PollPathPrefix + f.Poll + "/": "/other" + tp.PollPathPrefix + "{secret}",
			"/user/" + f.User + "?return_to=x":          "/user/{secret}",
			"/auth/user/" + f.User + "/":                "/auth/user/{secret}/",
			"/user/" + f.User + "/style.css":            "/user/{secret}/style.css",
			"/user/u":                                   "/user/{secret}",
			"/login?next=/user/" + f.User:               "/login",
			"/a%0Ab%1b":                                 "/a%0Ab%1B",
		} {
			Equal(t, path, server.Route(httptest.NewRequest("GET", path, nil)), want)
		}
	})
	server := NewTP()
	f := StartFlow(server)
	for _, s := range []*tp.TP{server, {}, {Store: Must(tp.NewMemoryStore(nil, 1))}} {
		Equal(t, "a misspelled page", s.Route(httptest.NewRequest("GET", "/usr/"+f.User+".", nil)), "/usr/{secret}.")
	}
	stripped := &tp.TP{Location: Location + "/auth", Store: NewPlainStore(tp.PrefixMunger("/auth/user/"), time.Hour)}
	Equal(t, "behind a proxy", stripped.Route(httptest.NewRequest("GET", "/user/SECRET", nil)), "/user/{secret}")
}

func FuzzRoute(f *testing.F) {
	server := NewTP()
	server.Location += "/auth"
	flow := StartFlow(server)
	f.Add("/auth/user/", "")
	f.Add(tp.PollPathPrefix, "/\n")
	f.Fuzz(func(t *testing.T, before, after string) {
		r := &http.Request{Method: "GET", URL: &url.URL{Path: before + flow.User + after}}
		got := server.Route(r)
		Lacks(t, got, flow.User[17:], "\n")
		ExpectNoControl(t, got)
		server.Handler(nil, Respond(200, "")).ServeHTTP(httptest.NewRecorder(), r)
	})
}
