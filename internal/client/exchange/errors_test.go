package exchange_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func fetchError(t *testing.T, c *tp.Client, locations ...string) error {
	var caveats []macaroon.Caveat
	for _, location := range locations {
		caveats = append(caveats, Caveat(Key, location))
	}
	_, err := c.FetchDischargeTokens(Within(t, time.Minute), Token(caveats...))
	return err
}

func TestOnlyARefusalSaysRefused(t *testing.T) {
	for status, verb := range map[int]string{304: "failed", 403: "refused", 404: "failed", 405: "failed", 408: "failed", 429: "refused", 500: "failed", 503: "failed"} {
		Equal(t, "text", tp.Error{StatusCode: status, Msg: "why"}.Error(), fmt.Sprintf("%s (HTTP %d): why", verb, status))
	}
	Equal(t, "a poll's refusal", tp.Error{StatusCode: 200, Msg: "why"}.Error(), "refused: why")
	Bubble(t, func(t *testing.T, n *Network) {
		n.Handle(Location, Respond(500, "oops"))
		err := fetchError(t, NewClient(n), Location)
		Equal(t, "text", err.Error(), "tp: third party "+Location+": failed (HTTP 500): oops")
		Equal(t, "kind", RefusalOf(t, err).StatusCode, 500)
	})
}

func TestNetworkErrorsKeepTheirKind(t *testing.T) {
	const flow = `{"poll_url":"/p/POLLSECRET?q=QUERYSECRET"}`
	for name, c := range map[string]struct {
		answers []http.HandlerFunc
		timeout bool
	}{
		"nobody listens":    {nil, false},
		"init hangs":        {[]http.HandlerFunc{func(w http.ResponseWriter, r *http.Request) { Must(io.ReadAll(r.Body)); Hang(w, r) }}, true},
		"polls are dropped": {[]http.HandlerFunc{Respond(201, flow), Drop}, false},
		"a bad redirect":    {[]http.HandlerFunc{Respond(201, flow), Respond(302, "", "Location", "https://[/p/POLLSECRET")}, false},
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			if c.answers != nil {
				n.Handle(Location, Script(new(Recorder[*http.Request]), c.answers...))
			}
			err := fetchError(t, NewClient(n), "https://name:PASSWORD@tp.example.test?k=KEYSECRET")
			u, ok := errors.AsType[*url.Error](err)
			if !ok {
				t.Fatalf("no *url.Error in %v", err)
			}
			Equal(t, "URL", u.URL, Location)
			Equal(t, "timeout", u.Timeout(), c.timeout)
			Lacks(t, u.Error()+err.Error(), "SECRET", "PASSWORD")
		})
	}
}

func TestEchoedSecretsAreRedacted(t *testing.T) {
	for _, kind := range []string{`{"error":"%s"}`, "%s"} {
		Bubble(t, func(t *testing.T, n *Network) {
			var key string
			n.Handle(Location, Script(new(Recorder[*http.Request]),
				Respond(201, `{"user_interactive":{"poll_url":"/p/POLLSECRET/x?q=QUERYSECRET","user_url":"/u/PAGESECRET"}}`, "Set-Cookie", "s=COOKIESECRET; Path=/p"),
				func(w http.ResponseWriter, r *http.Request) {
					key = r.Header.Get("Idempotency-Key")
					Respond(404, fmt.Sprintf(kind, fmt.Sprint("echo ", r.URL.Path, " ", r.URL.RawQuery, " PAGESECRET OWNSECRET ", r.Cookies(), key)))(w, r)
				}))
			err := fetchError(t, NewClient(n, WithJar(n), tp.WithAuthentication(Location, "OWNSECRET"),
				tp.WithUserURLCallback(func(context.Context, string) error { return nil })), Location)
			Has(t, RefusalOf(t, err).Msg, "echo")
			Lacks(t, RefusalOf(t, err).Msg, "SECRET", key)
		})
	}
}

func TestCallersOwnErrorsAreRedacted(t *testing.T) {
	flow := Respond(201, `{"poll_url":"/p/POLLSECRET","withdrawable":true}`)
	for _, method := range []string{"POST", "GET", "DELETE"} {
		Subtest(t, method, func(t *testing.T, n *Network) {
			n.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
				if r.Method == method {
					Respond(307, "", "Location", r.URL.Path)(w, r)
				} else {
					flow(w, r)
				}
			})
			h := n.Client()
			h.CheckRedirect = func(r *http.Request, _ []*http.Request) error {
				return fmt.Errorf("not %s with %v", r.URL, r.Header["Authorization"])
			}
			c := NewClient(n, tp.WithHTTP(h), tp.WithAuthentication(Location, "OWNSECRET"))
			p, err := c.Start(t.Context(), Token(Caveat(Key, Location)))
			switch method {
			case "GET":
				err = c.Poll(t.Context(), p)
			case "DELETE":
				err = c.Withdraw(t.Context(), p)
			}
			ErrorHas(t, err, "[redacted]")
			Lacks(t, err.Error(), "SECRET")
		})
	}
}

func TestRedirectThatDropsTheTicketIsNamed(t *testing.T) {
	const moved = "https://moved.example.test"
	for _, status := range []int{301, 302, 303} {
		for target, c := range map[string]struct {
			answer http.HandlerFunc
			says   string
		}{
			moved + tp.InitPath:            {NewTP().Handler(Respond(200, ""), nil).ServeHTTP, moved + tp.InitPath},
			moved + "/SECRET?state=SECRET": {Respond(200, "<html>"), moved},
			moved + "/why":                 {Respond(403, `{"error":"their reason"}`), "their reason"},
			moved + "/gone":                {Drop, "EOF"},
		} {
			Bubble(t, func(t *testing.T, n *Network) {
				n.Handle(Location, Respond(status, "", "Location", target))
				n.Handle(moved, c.answer)
				err := fetchError(t, NewClient(n), Location)
				ErrorHas(t, err, fmt.Sprintf("a redirect (HTTP %d)", status), "dropped the ticket", c.says)
				Lacks(t, err.Error(), "SECRET", "405")
			})
		}
	}
	Subtest(t, "unless it leads to the result", func(t *testing.T, n *Network) {
		caveat := Caveat(Key, Location)
		n.Handle(Location, Script(new(Recorder[*http.Request]), Respond(303, "", "Location", "/result"), DischargeFor(caveat)))
		MustFetch(t, NewClient(n), Token(caveat))
	})
}

func TestRetryAfterOfAnError(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		const b, c = "https://b.example.test", "https://c.example.test"
		n.Handle(Location, Respond(429, "", "Retry-After", "600"))
		n.Handle(b, Respond(503, "", "Retry-After", time.Now().Add(2*time.Hour).UTC().Format(http.TimeFormat)))
		n.Handle(c, Respond(403, ""))
		for want, locations := range map[time.Duration][]string{10 * time.Minute: {c, Location}, 2 * time.Hour: {Location, b, Location + "/"}, 0: {c}} {
			wait, asked := tp.RetryAfter(fmt.Errorf("wrapped: %w", fetchError(t, NewClient(n), locations...)))
			Equal(t, "wait", wait, want)
			Equal(t, "asked", asked, want > 0)
		}
		_, asked := tp.RetryAfter(nil)
		Equal(t, "asked by nil", asked, false)
	})
}
