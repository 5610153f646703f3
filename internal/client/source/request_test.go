package source_test

import (
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

func through(n *Network, s *tp.TokenSource) *http.Client {
	return &http.Client{Transport: &tp.Transport{Source: s, Base: n.Client().Transport}}
}

func TestOneReplicaCannotPromptOnEveryRequest(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		var arrived atomic.Int32
		n.Handle(FirstParty, func(w http.ResponseWriter, r *http.Request) {
			if arrived.Add(1)%2 == 1 {
				needsDischarge(w, r)
			}
		})
		p := ServeTP(n, Location, AskForVisit)
		callback, prompts := Approver(p, time.Second)
		c := through(n, Must(NewClient(n, callback).TokenSource(p.Tokens(1))))
		for range 100 {
			get(c, FirstParty)
			time.Sleep(time.Second)
		}
		Equal(t, "pages", prompts.Count(), 4)
	})
}

func TestCompleteTokenGoesAhead(t *testing.T) {
	const s = time.Second
	// The first party takes the quick token but for /slow, which needs the other.
	setUp := func(n *Network, refusal http.HandlerFunc, quick InitFunc) (*http.Client, *ThirdParty, *Recorder[int]) {
		sizes := new(Recorder[int])
		n.Handle(FirstParty, func(w http.ResponseWriter, r *http.Request) {
			size := len(TokensOf(r.Header.Get("Authorization")))
			if sizes.Add(size); r.URL.Path == "/slow" && size < 4 {
				refusal(w, r)
			}
		})
		a, b := ServeTP(n, "https://a.example.test", quick), ServeTP(n, Location, ApproveAfter(time.Minute, time.Hour))
		return apiClient(n, Header(Token(b.Caveat()), Token(a.Caveat()))), a, sizes
	}
	Subtest(t, "and later requests do not wait", func(t *testing.T, n *Network) {
		c, _, sizes := setUp(n, nil, AtOnce(time.Hour))
		var waits []time.Duration
		for range 4 {
			start := time.Now()
			get(c, FirstParty)
			waits = append(waits, time.Since(start))
			time.Sleep(25 * s)
		}
		Equal(t, "waits", waits, []time.Duration{s, 0, 0, 0})
		Equal(t, "tokens sent", sizes.All(), []int{3, 3, 3, 4})
	})
	Subtest(t, "as soon as it is complete", func(t *testing.T, n *Network) {
		c, _, _ := setUp(n, nil, ApproveAfter(5*s, time.Hour))
		start := time.Now()
		get(c, FirstParty)
		Equal(t, "wait", time.Since(start), 5*s)
		time.Sleep(time.Minute) // for the other flow to end
	})
	for name, refusal := range map[string]http.HandlerFunc{"403": Respond(403, ""), "401": invalidToken, "a challenge": needsDischarge} {
		Subtest(t, "and is repeated after "+name, func(t *testing.T, n *Network) {
			c, a, sizes := setUp(n, refusal, AtOnce(time.Hour))
			Equal(t, "status", get(c, FirstParty+"/slow"), 200)
			Equal(t, "tokens sent", sizes.All(), []int{3, 4})
			Equal(t, "the complete token's inits", a.Inits.Count(), 1)
		})
	}
	Subtest(t, "unless it cannot be replayed", func(t *testing.T, n *Network) {
		c, _, sizes := setUp(n, nil, AtOnce(time.Hour))
		do(c, Must(http.NewRequest("POST", FirstParty, io.MultiReader(strings.NewReader("x")))))
		Equal(t, "tokens sent", sizes.All(), []int{4})
	})
	Subtest(t, "and keeps a jar's order", func(t *testing.T, n *Network) {
		n.Handle(FirstParty, Respond(200, ""))
		p := ServeTP(n, Location, askApprover)
		c := through(n, Must(NewClient(n, WithJar(n)).TokenSource(p.Tokens(3)+","+Token())))
		for range 5 {
			get(c, FirstParty)
			time.Sleep(s)
		}
		Equal(t, "flows", p.Inits.Count(), 1)
		time.Sleep(time.Hour) // for the others to have their turns
	})
}

func TestALate401RefreshesNoNewerHeader(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		var arrived atomic.Int32
		n.Handle(FirstParty, func(w http.ResponseWriter, r *http.Request) {
			if i := arrived.Add(1); i <= 2 {
				time.Sleep(time.Duration(i) * time.Minute)
				needsDischarge(w, r)
			}
		})
		p := ServeTP(n, Location, ApproveAfter(time.Second, time.Hour))
		c := apiClient(n, p.Tokens(1))
		var wg sync.WaitGroup
		for range 2 {
			wg.Go(func() { get(c, FirstParty) })
		}
		wg.Wait()
		Equal(t, "flows", p.Inits.Count(), 2)
	})
}

func TestAnswersThatAreNotRepeated(t *testing.T) {
	for _, answer := range []http.HandlerFunc{Respond(403, ""), Respond(200, "", "WWW-Authenticate", `FlyV1 error="discharge_required"`)} {
		Bubble(t, func(t *testing.T, n *Network) {
			var seen Recorder[*http.Request]
			n.Handle(FirstParty, Script(&seen, func(w http.ResponseWriter, r *http.Request) {
				time.Sleep(2 * time.Minute) // so that there would be a new header to try
				answer(w, r)
			}))
			get(apiClient(n, ServeTP(n, Location, AtOnce(time.Minute)).Tokens(1)), FirstParty)
			Equal(t, "requests", seen.Count(), 1)
		})
	}
}

func TestWhatIsNoCompleteToken(t *testing.T) {
	const ignored = "https://ignored.example.test"
	for _, other := range []string{"fo1_x", Token(Caveat(Key, ignored)), Token(&macaroon.ValidityWindow{NotAfter: 1})} {
		Bubble(t, func(t *testing.T, n *Network) {
			header := Header(other, Token(ServeTP(n, Location, Refuse).Caveat()))
			_, err := through(n, Must(NewClient(n, tp.WithIgnoredThirdParties(ignored)).TokenSource(header))).Get(FirstParty)
			Equal(t, "refusal", RefusalOf(t, err).Msg, "no")
		})
	}
}

func TestSchemes(t *testing.T) {
	live, expired := Token(), Token(&macaroon.ValidityWindow{NotAfter: 1})
	for given, want := range map[string]string{
		live: Header(live), "Bearer " + live: Header(live), "Bearer fo1_x," + live: Header("fo1_x", live),
		"Bearer fo1_x": "Bearer fo1_x", "Authorization: 'Token fo1_x'": "Token fo1_x", "FlyV1 fo1_x": "FlyV1 fo1_x",
		"Basic dXNlcg==": "Basic dXNlcg==", "fo1_x": "Bearer fo1_x", "abc, Bearer def": "Bearer abc,def", "": "",
		Header(expired, "fo1_x"): Header(expired, "fo1_x"),
	} {
		Bubble(t, func(t *testing.T, n *Network) {
			var seen Recorder[*http.Request]
			n.Handle(FirstParty, Script(&seen, Respond(200, "")))
			c := apiClient(n, given)
			for i := range 2 {
				r := Must(http.NewRequest("GET", FirstParty, nil))
				r.Header.Set("Authorization", "the caller's")
				do(c, r)
				Equal(t, given, seen.All()[i].Header.Get("Authorization"), want)
			}
		})
	}
	c := tp.NewClient(FirstParty)
	Equal(t, "a source's header", Must(Must(c.TokenSource("Bearer fo1_x")).Header(t.Context())), "Bearer fo1_x")
	for given, want := range map[string]string{Header(expired, "fo1_x"): Header(expired, "fo1_x"), expired: ""} {
		header, err := Must(c.TokenSource(given)).Header(t.Context())
		ErrorIs(t, err, tp.ErrTokenExpired)
		Equal(t, "the header beside it", header, want)
	}
}

func FuzzScheme(f *testing.F) {
	for _, text := range []string{"Bearer fo1_x", "authorization: \"Token fo1_x\"", "a, FlyV1 b", "Basic a", "x"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		h, err := token.Parse(text)
		if err != nil || len(h.Tokens) == 0 {
			return
		}
		_, sent := h.Forms(text)
		ExpectNoControl(t, sent)
		bare := token.Header{Tokens: h.Tokens}.String()
		Equal(t, "a scheme and the tokens, in "+sent, strings.Contains(sent, " ") && strings.HasSuffix(sent, bare), true)
	})
}

func TestCloseIdleConnections(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		var states Recorder[http.ConnState]
		n.Serve(FirstParty, &http.Server{Handler: Respond(200, ""), ConnState: func(_ net.Conn, s http.ConnState) { states.Add(s) }})
		c := apiClient(n, Token())
		get(c, FirstParty)
		synctest.Wait()
		c.CloseIdleConnections()
		synctest.Wait()
		Equal(t, "the last state", states.All()[states.Count()-1], http.StateClosed)
		(&tp.Transport{Base: RoundTripFunc(nil)}).CloseIdleConnections() // a Base that cannot is no mistake
	})
}
