package exchange_test

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// credentialSentTo returns the Authorization of the init request to a location.
func credentialSentTo(t *testing.T, location string, opts ...tp.ClientOption) string {
	n, caveat := NewNetwork(t), Caveat(Key, location)
	var seen Recorder[*http.Request]
	n.Handle(location, Script(&seen, DischargeFor(caveat)))
	MustFetch(t, NewClient(n, opts...), Token(caveat))
	return seen.All()[0].Header.Get("Authorization")
}

func TestCredentialScope(t *testing.T) {
	for scope, targets := range map[string]map[string]bool{
		"https://TP.test/auth": {
			"https://tp.test/auth": true, "https://tp.test:443/elsewhere": true,
			"https://tp.test:8443/auth": false, "http://tp.test/auth": false, "http://tp.test:443/auth": false, "https://sub.tp.test/auth": false,
		},
		"http://tp.test:8080": {"http://tp.test:8080": true, "http://tp.test": false},
		"tp.test":             {"https://tp.test": true, "https://tp.test:8443/x": true, "http://tp.test": false, "https://tp.test.evil.test": false},
		"tp.test:8443":        {"https://tp.test:8443": true, "https://tp.test": false},
		"localhost":           {"http://localhost:81": true, "http://127.0.0.1:81": false},
		"127.0.0.1":           {"http://127.0.0.1:81": true},
		"::1":                 {"http://[::1]:81": true},
	} {
		for target, want := range targets {
			Equal(t, scope+" to "+target, credentialSentTo(t, target, tp.WithBearerAuthentication(scope, "x")) == "Bearer x", want)
		}
	}
}

func TestLongestPathWins(t *testing.T) {
	opts := []tp.ClientOption{tp.WithAuthentication(Location+"/a/b/", "AB"), tp.WithAuthentication(Location+"/a", "A")}
	for range 2 {
		for path, want := range map[string]string{"/a": "A", "/a/b": "AB", "/a/b/c": "AB", "/a/bc": "A", "/ab": "", "/a/../c": "", "/a/%2e%2e/c": ""} {
			Equal(t, path, credentialSentTo(t, Location+path, opts...), want)
		}
		opts[0], opts[1] = opts[1], opts[0]
	}
}

func TestCredentialsAreJudgedOnEveryHop(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		const otherPort, subdomain = Location + ":8443", "https://sub.tp.example.test"
		caveat := Caveat(Key, Location+"/a")
		var seen Recorder[*http.Request]
		hops := Script(&seen,
			Respond(307, "", "Location", otherPort),
			Respond(201, `{"poll_url":"`+Location+`/polls/secret"}`),
			Respond(302, "", "Location", subdomain),
			Respond(302, "", "Location", otherPort),
			Respond(302, "", "Location", Location+"/b/x"),
			DischargeFor(caveat))
		for _, url := range []string{Location, otherPort, subdomain} {
			n.Handle(url, hops)
		}
		h := n.Client()
		transport := h.Transport
		MustFetch(t, tp.NewClient(FirstParty,
			tp.WithAuthentication(Location+"/a", "A"), tp.WithHTTP(h), tp.WithAuthentication(Location+"/b", "B")), Token(caveat))
		var sent []string
		for _, r := range seen.All() {
			sent = append(sent, r.Header.Get("Authorization")+r.Referer())
		}
		Equal(t, "credentials and referrers", sent, []string{"A", "", "A", "", "", "B"})
		Equal(t, "the caller's client is as it was", h.Transport == transport && h.CheckRedirect == nil, true)
	})
}

func TestRedirectsThatAreNotFollowed(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		n.Handle("http://tp.example.test", func(http.ResponseWriter, *http.Request) { t.Error("https led to http") })
		n.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
			target := r.URL.Path
			if strings.HasPrefix(target, "/down") {
				target = "http://tp.example.test"
			}
			Respond(307, "", "Location", target)(w, r)
		})
		strict := n.Client()
		strict.CheckRedirect = func(*http.Request, []*http.Request) error { return errors.New("the caller's rule") }
		for says, c := range map[string]struct {
			path string
			http *http.Client
		}{"plain http": {"/down", n.Client()}, "10 redirects": {"/loop", n.Client()}, "the caller's rule": {"/loop", strict}} {
			_, err := NewClient(n, tp.WithHTTP(c.http)).FetchDischargeTokens(t.Context(), Token(Caveat(Key, Location+c.path)))
			ErrorHas(t, err, says)
		}
	})
}

func TestAllowedThirdParties(t *testing.T) {
	const allowed, inner = Location + "/auth", "https://inner.example.test"
	for name, c := range map[string]struct {
		location string
		answer   http.HandlerFunc
		names    string
	}{
		"another host":   {inner, nil, inner},
		"another path":   {Location + "/admin", nil, "/admin"},
		"a longer path":  {allowed + "/more", nil, "/more"},
		"dot segments":   {allowed + "/../admin", nil, "/admin"},
		"user-info":      {allowed[:len(Location)] + "@inner.example.test/auth", nil, "inner.example.test"},
		"a query":        {allowed + "?as=admin", nil, allowed},
		"a password":     {"https://a:b@tp.example.test/auth", nil, allowed},
		"poll URL":       {allowed, Respond(201, `{"poll_url":"`+inner+`/p"}`), inner},
		"poll path":      {allowed, Respond(201, `{"poll_url":"/auth/%2e%2e/admin"}`), Location},
		"redirect":       {allowed, Respond(307, "", "Location", inner), inner},
		"poll redirects": {allowed, Script(new(Recorder[*http.Request]), Respond(201, `{"poll_url":"p"}`), Respond(302, "", "Location", inner)), inner},
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			Guarded := func(w http.ResponseWriter, r *http.Request) {
				if r.Host != "tp.example.test" || !strings.HasPrefix(r.URL.Path, "/auth/.well-known/") {
					t.Errorf("%s%s was contacted", r.Host, r.URL.Path)
					return
				}
				c.answer(w, r)
			}
			n.Handle(Location, Guarded)
			n.Handle(inner, Guarded)
			_, err := NewClient(n, tp.WithAllowedThirdParties(allowed)).FetchDischargeTokens(t.Context(), Token(Caveat(Key, c.location)))
			ErrorHas(t, err, "allowed third parties", c.names)
		})
	}
	Bubble(t, func(t *testing.T, n *Network) {
		token := Token(ServeTP(n, allowed, ApproveAfter(0, 1e12)).Caveat())
		MustFetch(t, NewClient(n, tp.WithAllowedThirdParties(allowed+"/"), tp.WithAllowedThirdParties(inner)), token)
		_, err := NewClient(n, tp.WithAllowedThirdParties()).FetchDischargeTokens(t.Context(), token)
		ErrorHas(t, err, "allowed third parties")
	})
}

func TestMistakenOptions(t *testing.T) {
	for says, opt := range map[string]tp.ClientOption{
		"nor a host name":   tp.WithAuthentication("Bearer hunter2", Location),
		"control character": tp.WithAuthentication(Location, "hunter2\nX: y"),
		"location 2":        tp.WithAllowedThirdParties(Location, "tp.example.test"),
	} {
		_, err := tp.NewClient(FirstParty, opt).FetchDischargeTokens(t.Context(), Token())
		ErrorHas(t, err, says)
		Lacks(t, err.Error(), "hunter2")
	}
}

func TestWhatIsOutOfReachGetsNoRequestAndNoPage(t *testing.T) {
	const outside = "http://outside.example.test"
	confined := tp.WithAllowedThirdParties(Location + "/auth")
	run := func(name string, test func(*testing.T, *Network, http.HandlerFunc)) {
		Subtest(t, name, func(t *testing.T, n *Network) {
			trap := func(w http.ResponseWriter, r *http.Request) { t.Error("a request went to", r.URL); w.WriteHeader(404) }
			n.Handle(outside, trap)
			test(t, n, trap)
		})
	}
	run("a path with backslashes", func(t *testing.T, n *Network, trap http.HandlerFunc) {
		n.Handle(Location, Script(new(Recorder[*http.Request]), Respond(201, `{"poll_url":"/auth/x%5c..%5c..%5cadmin"}`), trap))
		ErrorHas(t, fetchError(t, NewClient(n, confined), Location+"/auth"), "poll_url")
	})
	run("a page whose poll is not allowed", func(t *testing.T, n *Network, _ http.HandlerFunc) {
		n.Handle(Location, Respond(201, `{"user_interactive":{"user_url":"/auth/u","poll_url":"/p"}}`))
		show := tp.WithUserURLCallback(func(context.Context, string) error { t.Error("a page was shown"); return nil })
		ErrorHas(t, fetchError(t, NewClient(n, confined, show), Location+"/auth"), "poll_url")
	})
	run("a poll URL from stored state", func(t *testing.T, n *Network, trap http.HandlerFunc) {
		n.Handle(Location, Script(new(Recorder[*http.Request]), Respond(201, `{"poll_url":"/p"}`), trap))
		pending := Must(NewClient(n).Start(t.Context(), Token(Caveat(Key, Location+"/auth"))))
		ErrorHas(t, NewClient(n, confined).Poll(t.Context(), pending), "allow")
	})
	run("http after an https hop", func(t *testing.T, n *Network, _ http.HandlerFunc) {
		n.Handle("http://first.example.test", Respond(307, "", "Location", Location))
		n.Handle(Location, Respond(307, "", "Location", outside))
		ErrorHas(t, fetchError(t, NewClient(n), "http://first.example.test"), "http")
	})
}
