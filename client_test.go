package tp_test

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestHeaderKeepsItsOrder(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		slow := ServeTP(n, "https://slow.example.test", ApproveAfter(3*time.Second, time.Hour))
		fast := ServeTP(n, "https://fast.example.test", AtOnce(time.Hour))
		first, shared := slow.Caveat(), fast.Caveat()
		stranger := Must(macaroon.New(nil, "https://other.example.test", SigningKey))
		NoError(t, stranger.Add(fast.Caveat()))
		given := []string{"fo1_oauth", "fm1r_" + Token(first, shared)[4:], Must(stranger.String()), Token(shared), "a.b-c"}

		got := TokensOf(MustFetch(t, NewClient(n), "bearer "+strings.Join(given, ", ")))
		Equal(t, "given tokens", got[:5], given)
		Equal(t, "new tickets", [][]byte{TicketOf(got[5]), TicketOf(got[6])}, [][]byte{first.Ticket, shared.Ticket})
		Equal(t, "tokens", len(got), 7)
		Equal(t, "inits for a shared ticket", fast.Inits.Count(), 1)
	})
}

func TestNothingNeeded(t *testing.T) {
	caveat := Caveat(Key, Location)
	plain, ignored := Token(), Token(Caveat(Key, "https://ignored.example.test/"))
	complete := Header(Token(caveat), Discharge(Key, caveat, Window(time.Hour, 2*time.Hour)))
	c := NewClient(NewNetwork(t), tp.WithIgnoredThirdParties("https://ignored.example.test"))
	for given, want := range map[string]string{
		"": "", "fo1_x": "fo1_x", "Bearer abc": "FlyV1 abc", "Basic dXNlcg==": "Basic dXNlcg==",
		plain: plain, "Bearer " + plain: Header(plain), "Token " + plain: Header(plain), ignored: ignored, complete: complete,
	} {
		Equal(t, "needs", Must(c.NeedsDischarge(given)), false)
		Equal(t, "header", Must(c.FetchDischargeTokens(t.Context(), given)), want)
	}
}

func TestExpiredDischargeIsReplaced(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		up, down := ServeTP(n, Location, AtOnce(time.Hour)).Caveat(), Caveat(Key, "https://down.example.test")
		past := Window(-2*time.Hour, -time.Hour)
		c, staleUp, staleDown := NewClient(n), Discharge(Key, up, past), Discharge(Key, down, past)

		Equal(t, "needs", Must(c.NeedsDischarge(Header(Token(up), staleUp))), true)
		Equal(t, "needs, with a fresh one too", Must(c.NeedsDischarge(Header(Token(up), staleUp, Discharge(Key, up)))), false)
		Lacks(t, MustFetch(t, c, Header(staleUp, Token(up))), staleUp)

		header, err := c.FetchDischargeTokens(t.Context(), Header(Token(down), staleDown))
		ErrorHas(t, err, "down.example.test")
		Has(t, header, staleDown)
	})
}

func TestFetchedDischargeIsUsedDespiteTheClock(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, AtOnce(-time.Hour))
		Equal(t, "tokens", len(TokensOf(Must(NewClient(n).FetchDischargeTokens(t.Context(), Token(p.Caveat()))))), 2)
		Equal(t, "inits", p.Inits.Count(), 1)
	})
}

func TestPartialFailure(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		good := Token(ServeTP(n, "https://good.example.test", ApproveAfter(time.Second, time.Hour)).Caveat())
		bad := Token(ServeTP(n, "https://no.example.test", Refuse).Caveat(), ServeTP(n, "https://page.example.test", AskForVisit).Caveat())
		header, err := NewClient(n).FetchDischargeTokens(t.Context(), Header(bad, good))
		ErrorHas(t, err, "no.example.test", "page.example.test", "missing user-url callback")
		ErrorIs(t, err, tp.ErrMissingUserURLCallback)
		Equal(t, "refusal", RefusalOf(t, err), tp.Error{StatusCode: 403, Msg: "no"})
		NoError(t, Verify(strings.Replace(header, bad+",", "", 1)))
	})
}

func TestAnswersOfDeployedPeers(t *testing.T) {
	caveat := Caveat(Key, Location+"/base/")
	discharge := Discharge(Key, caveat)
	for name, c := range map[string]struct{ init, pollPath, userURL string }{
		"discharge wins": {init: `{"poll_url":"/p","discharge":"` + discharge + `"}`},
		"poll_url wins":  {init: `{"user_interactive":{"user_url":"/u","poll_url":"/no"},"poll_url":"/p"}`, pollPath: "/p"},
		"relative":       {`{"user_interactive":{"user_url":"../u?a=b","poll_url":"p"}}`, "/moved/here/p", Location + "/moved/u?a=b"},
		"BOM and extras": {init: "\ufeff" + `{"x":1,"discharge":"FlyV1 ` + discharge + `"}`},
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			var seen Recorder[*http.Request]
			n.Handle(Location, Script(&seen,
				Respond(307, "", "Location", "/moved/here/init"),
				Respond(200, c.init, "Content-Type", "text/plain"),
				Respond(202, `{"error":"not ready"}`),
				DischargeFor(caveat)))
			var userURL, pollPath string
			MustFetch(t, NewClient(n, tp.WithUserURLCallback(func(_ context.Context, url string) error {
				userURL = url
				return nil
			})), Token(caveat))
			requests := seen.All()
			if len(requests) > 2 {
				pollPath = requests[2].URL.Path
			}
			Equal(t, "init path", requests[0].URL.Path, "/base"+tp.InitPath)
			Equal(t, "Content-Type", requests[0].Header.Get("Content-Type"), "application/json")
			Equal(t, "Idempotency-Key on init", len(requests[0].Header["Idempotency-Key"]), 1)
			Equal(t, "poll path", pollPath, c.pollPath)
			Equal(t, "user URL", userURL, c.userURL)
		})
	}
}

func TestUntrustworthyAnswers(t *testing.T) {
	caveat := Caveat(Key, Location)
	good := Discharge(Key, caveat)
	disguised := Must(Must(macaroon.New(caveat.Ticket, FirstParty, SigningKey)).String())
	discharge := func(text string) string { return `{"discharge":"` + text + `"}` }
	visit := func(url string) string { return `{"user_interactive":{"poll_url":"/p","user_url":"` + url + `"}}` }
	for body, says := range map[string]string{
		discharge(Token()):                                       "permission token",
		discharge(disguised):                                     "permission token",
		discharge(good + "," + Token()):                          "exactly one",
		discharge("fo1_theirs"):                                  "exactly one",
		discharge(Discharge(Key, Caveat(Key, Location))):         "another ticket",
		discharge(Discharge(Key, caveat, Caveat(Key, Location))): "never verify",
		discharge(HugeLengthToken):                               "malformed",
		discharge(good) + strings.Repeat(" ", 1<<20):             "1 MiB",
		visit("file:///etc/passwd"):                              "not an absolute http",
		visit("javascript:alert(1)"):                             "not an absolute http",
		visit("http://tp.example.test/u"):                        "plain http",
		visit(`/u?\u009b31m`):                                    "malformed",
		visit(""):                                                "missing",
		`{"poll_url":"http://tp.example.test/p"}`:                "plain http",
		`{"poll_url":"ftp://tp.example.test/p"}`:                 "not an absolute http",
		`{}`:                                                     "not JSON with",
		`<html>`:                                                 "not JSON with",
	} {
		Subtest(t, says, func(t *testing.T, n *Network) {
			var seen Recorder[*http.Request]
			n.Handle(Location, Script(&seen, Respond(201, body)))
			token := Token(caveat)
			header, err := NewClient(n, tp.WithUserURLCallback(func(context.Context, string) error {
				return errors.New("prompted")
			})).FetchDischargeTokens(t.Context(), token)
			ErrorHas(t, err, Location, says)
			Lacks(t, err.Error(), "fm2_")
			Equal(t, "header", header, token)
			Equal(t, "requests", seen.Count(), 1)
		})
	}
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		status           int
		body, kind, want string
	}{
		{420, `{"error":"calm down"}`, "text/plain", "calm down"},
		{200, `{"error":"no","discharge":"fm2_x"}`, "", "no"},
		{403, `{"error":"a\u001b[2Jb\r\nc\u009b\u202e"}`, "", "a[2Jb  c"},
		{403, "go away\n", "text/plain", "go away"},
		{403, strings.Repeat("long ", 100), "text/plain", "Forbidden"},
		{403, strings.Repeat("x", 2<<20), "", "Forbidden"},
		{403, `{"message":"x"}`, "", "Forbidden"},
		{502, "<html>nginx</html>", "text/plain", "Bad Gateway"},
		{502, "nginx <b>", "text/html", "Bad Gateway"},
		{420, "", "", "status 420"},
	} {
		Subtest(t, c.want, func(t *testing.T, n *Network) {
			n.Handle(Location, Respond(c.status, c.body, "Content-Type", c.kind))
			_, err := NewClient(n).FetchDischargeTokens(t.Context(), Token(Caveat(Key, Location)))
			Equal(t, "refusal", RefusalOf(t, err), tp.Error{StatusCode: c.status, Msg: c.want})
			ErrorHas(t, err, Location)
		})
	}
}

func TestErrorsHoldNoSecret(t *testing.T) {
	const pollSecret, credential = "POLLSECRET0123", "CREDENTIAL0123"
	caveat := Caveat(Key, "https://name:PASSWORD@tp.example.test")
	ticket := base64.StdEncoding.EncodeToString(caveat.Ticket)
	echo := fmt.Sprintf(`{"error":"no /p/%s for %s, %s or %s"}`, pollSecret, credential, ticket, Token())
	for name, poll := range map[string]http.HandlerFunc{
		"echo":         Respond(404, echo),
		"passing echo": Respond(503, echo),
		"dropped":      Drop,
		"hung":         Hang,
		"redirect":     Respond(302, "", "Location", "http://tp.example.test/p/"+pollSecret),
		"bad redirect": Respond(302, "", "Location", "https://[/p/"+pollSecret),
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			n.Handle(Location, Script(new(Recorder[*http.Request]), Respond(201, `{"poll_url":"/p/`+pollSecret+`"}`), poll))
			_, err := NewClient(n, tp.WithBearerAuthentication(Location, credential)).FetchDischargeTokens(Within(t, time.Minute), Token(caveat))
			ErrorHas(t, err, "tp.example.test")
			Lacks(t, err.Error(), pollSecret, credential, ticket, "PASSWORD", "fm2_")
		})
	}
	_, err := NewClient(NewNetwork(t)).FetchDischargeTokens(t.Context(), Token(Caveat(Key, "file:///\x1b[2J")))
	ErrorHas(t, err, "not an absolute http")
	Lacks(t, err.Error(), "\x1b")
}

func TestSixteenInitsAtOnce(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
			time.Sleep(time.Second)
			ApproveAfter(time.Minute, time.Hour)(server, w, r)
		})
		var tokens []string
		for range 40 {
			tokens = append(tokens, Token(p.Caveat()))
		}
		start := time.Now()
		MustFetch(t, NewClient(n), Header(tokens...))
		waves := map[time.Duration]int{}
		for _, at := range p.Inits.All() {
			waves[at.Sub(start)]++
		}
		Equal(t, "inits by second", waves, map[time.Duration]int{0: 16, time.Second: 16, 2 * time.Second: 8})
	})
}

func TestClientsShareConnectionsAndSurviveStaleOnes(t *testing.T) {
	server := &tp.TP{Key: Key}
	var connections atomic.Int32
	var goneStale atomic.Bool
	s := httptest.NewUnstartedServer(server.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if goneStale.Swap(false) {
			Drop(w, r) // as a connection does that was closed just as it was picked
		}
		server.RespondDischarge(w, r)
	}), nil))
	s.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	s.Start()
	defer s.Close()
	for range 20 {
		MustFetch(t, tp.NewClient(FirstParty), Token(Caveat(Key, s.URL)))
	}
	Equal(t, "connections", connections.Load(), 1)
	goneStale.Store(true)
	MustFetch(t, tp.NewClient(FirstParty), Token(Caveat(Key, s.URL)))
	Equal(t, "connections", connections.Load(), 2)
}

func TestResponsesAreCappedAndClosed(t *testing.T) {
	for _, status := range []int{201, 403} {
		var open atomic.Int32
		body := new(endless)
		c := tp.NewClient(FirstParty, tp.WithHTTP(&http.Client{Transport: RoundTripFunc(func(*http.Request) (*http.Response, error) {
			open.Add(1)
			return &http.Response{StatusCode: status, Body: CountedBody{Reader: body, Open: &open}}, nil
		})}))
		_, err := c.FetchDischargeTokens(t.Context(), Token(Caveat(Key, Location)))
		ErrorHas(t, err, Location)
		Equal(t, "bytes read", body.read, 1<<20+1)
		Equal(t, "open bodies", open.Load(), 0)
	}
}

func TestFirstPartySpelledAnotherWay(t *testing.T) {
	needy := Token(Caveat(Key, Location))
	for _, name := range []string{FirstParty + "/", "https://API.example.test", "http://api.example.test", FirstParty + ":443", "api.example.test"} {
		c := tp.NewClient(name)
		_, needs := c.NeedsDischarge(needy)
		header, fetch := c.FetchDischargeTokens(t.Context(), needy)
		_, start := c.Start(t.Context(), needy)
		_, source := c.TokenSource(needy)
		for _, err := range []error{needs, fetch, start, source, Must(c.TokenSource("")).Reset(needy)} {
			ErrorHas(t, err, `"`+name+`"`, `"`+FirstParty+`"`)
		}
		Equal(t, "header", header, needy)

		exact := Must(Must(macaroon.New(nil, name, SigningKey)).String())
		for _, fine := range []string{Token(), Header(needy, exact)} {
			Equal(t, "needs", Must(c.NeedsDischarge(fine)), false)
		}
	}
	// Another first party's token is none of this client's business.
	for _, name := range []string{FirstParty + "/v2", FirstParty + ":8443", FirstParty + ".evil.test", "https://api.example"} {
		Equal(t, "needs", Must(tp.NewClient(name).NeedsDischarge(needy)), false)
	}
	_, err := tp.NewClient("HTTPS://a:hunter2@b.test").NeedsDischarge(func() string {
		m := Must(macaroon.New(nil, "https://a:hunter2@b.test", SigningKey))
		Check(m.Add(Caveat(Key, Location)))
		return Must(m.String())
	}())
	ErrorHas(t, err, "b.test")
	Lacks(t, err.Error(), "hunter2")
}
