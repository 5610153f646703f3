package source_test

import (
	"context"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var (
	needsDischarge = Respond(401, "first", "WWW-Authenticate", `FlyV1 error="discharge_required"`)
	invalidToken   = Respond(401, "first", "WWW-Authenticate", `FlyV1 error="invalid_token"`)
)

func apiClient(n *Network, header string, origins ...string) *http.Client {
	return &http.Client{Transport: &tp.Transport{Source: Must(NewClient(n).TokenSource(header)), Base: n.Client().Transport, Origins: origins}}
}

func do(c *http.Client, r *http.Request) (status int, body string) {
	resp := Must(c.Do(r))
	defer func() { Check(resp.Body.Close()) }()
	return resp.StatusCode, string(Must(io.ReadAll(resp.Body)))
}

func get(c *http.Client, url string) int {
	status, _ := do(c, Must(http.NewRequest("GET", url, nil)))
	return status
}

func TestAnOriginIsSchemeHostAndPort(t *testing.T) {
	base := RoundTripFunc(func(r *http.Request) (*http.Response, error) {
		Equal(t, "the header at "+r.URL.String(), r.Header.Get("Authorization"), "")
		return &http.Response{StatusCode: 200, Body: http.NoBody}, nil
	})
	s := Must(tp.NewClient(FirstParty).TokenSource(Token()))
	c := &http.Client{Transport: &tp.Transport{Source: s, Base: base, Origins: []string{"https://files.example.test"}}}
	for _, url := range []string{"http://api.example.test:443", "http://files.example.test", "https://files.example.test:8443"} {
		get(c, url)
	}
}

func TestTransportKeepsTheHeaderToItsOrigins(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		hops := []string{FirstParty, "https://sub.api.example.test", FirstParty + ":8443", "http://api.example.test", "https://files.example.test"}
		var sent Recorder[bool]
		for i, hop := range hops {
			n.Handle(hop, func(w http.ResponseWriter, r *http.Request) {
				if sent.Add(r.Header.Get("Authorization") != ""); i+1 < len(hops) {
					http.Redirect(w, r, hops[i+1], http.StatusFound)
				}
			})
		}
		r := Must(http.NewRequest("GET", FirstParty+"/x", nil))
		do(apiClient(n, Token(), "https://files.example.test"), r)
		Equal(t, "hops with the header", sent.All(), []bool{true, false, false, false, true})
		Equal(t, "the caller's headers", len(r.Header), 0)
	})
}

func TestTransportOnA401(t *testing.T) {
	echo := func(w http.ResponseWriter, r *http.Request) { Must(w.Write(Must(io.ReadAll(r.Body)))) }
	for name, c := range map[string]struct {
		answers         []http.HandlerFunc
		replayable      bool
		body            string
		requests, inits int
	}{
		"accepted":       {[]http.HandlerFunc{needsDischarge, echo}, true, "payload", 2, 2},
		"not accepted":   {[]http.HandlerFunc{needsDischarge}, true, "first", 2, 2},
		"not replayable": {[]http.HandlerFunc{needsDischarge, echo}, false, "first", 1, 2},
		"invalid token":  {[]http.HandlerFunc{invalidToken, echo}, true, "first", 1, 1},
		"no challenge":   {[]http.HandlerFunc{Respond(401, "first"), echo}, true, "first", 1, 1},
		"no challenge, expired on the way": {[]http.HandlerFunc{func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(2 * time.Hour)
			Respond(401, "first")(w, r)
		}, echo}, true, "payload", 2, 2},
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			var seen Recorder[*http.Request]
			n.Handle(FirstParty, Script(&seen, c.answers...))
			p := ServeTP(n, Location, AtOnce(time.Hour))
			r := Must(http.NewRequest("POST", FirstParty, strings.NewReader("payload")))
			if !c.replayable {
				r.GetBody = nil
			}
			_, body := do(apiClient(n, Token(p.Caveat())), r)
			Equal(t, "body", body, c.body)
			Equal(t, "requests and inits", []int{seen.Count(), p.Inits.Count()}, []int{c.requests, c.inits})
		})
	}
}

func TestRevokedTokenIsNotAFetchARequest(t *testing.T) {
	for _, onInit := range []InitFunc{AtOnce(24 * time.Hour), firstThen(AtOnce(24*time.Hour), Refuse)} {
		Bubble(t, func(t *testing.T, n *Network) {
			n.Handle(FirstParty, func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path != "/public" {
					needsDischarge(w, r)
				}
			})
			p := ServeTP(n, Location, onInit)
			c := apiClient(n, Token(p.Caveat()))
			for range 600 {
				Equal(t, "statuses", []int{get(c, FirstParty), get(c, FirstParty+"/public")}, []int{401, 200})
				time.Sleep(time.Second)
			}
			Equal(t, "fetches in ten minutes", p.Inits.Count(), 6)
		})
	}
}

func TestConcurrent401sShareARefresh(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, slowly(time.Second, AtOnce(time.Hour)))
		var rejected atomic.Value
		n.Handle(FirstParty, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/reject" {
				rejected.Store(r.Header.Get("Authorization"))
			} else if r.Header.Get("Authorization") == rejected.Load() {
				needsDischarge(w, r)
			}
		})
		c := apiClient(n, Token(p.Caveat()))
		for range 3 {
			get(c, FirstParty+"/reject")
			var wg sync.WaitGroup
			for range 20 {
				wg.Go(func() { Equal(t, "status", get(c, FirstParty), 200) })
			}
			wg.Wait()
		}
		Equal(t, "inits", p.Inits.Count(), 4)
	})
}

func TestTransportThatCannotWork(t *testing.T) {
	n := NewNetwork(t)
	for says, c := range map[string]*http.Client{
		"no Source":  {Transport: new(tp.Transport)},
		"Origins[0]": apiClient(n, Token(), "files.example.test"),
		"no Origins": {Transport: &tp.Transport{Source: Must(tp.NewClient("api").TokenSource(""))}},
		"expired":    apiClient(n, Token(Window(-2*time.Hour, -time.Hour))),
	} {
		var open atomic.Int32
		open.Add(1)
		_, err := c.Transport.RoundTrip(Must(http.NewRequest("POST", FirstParty, CountedBody{Reader: strings.NewReader("x"), Open: &open})))
		ErrorHas(t, err, says)
		Equal(t, "open bodies", open.Load(), 0)
	}
}

func TestSteadyTrafficAcrossExpiries(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		const latency = 20 * time.Millisecond
		guarded := Guarded(NewFirstParty(), Respond(200, ""))
		var arrived atomic.Int32
		n.Handle(FirstParty, func(w http.ResponseWriter, r *http.Request) {
			arrived.Add(1)
			time.Sleep(latency)
			guarded.ServeHTTP(w, r)
		})
		a := ServeTP(n, Location, slowly(latency, AtOnce(3*time.Second)))
		b := ServeTP(n, "https://b.example.test", ApproveAfter(200*time.Millisecond, 5*time.Second))
		c := apiClient(n, Header(Token(a.Caveat(), b.Caveat())))

		const workers, each = 8, 500
		var wg sync.WaitGroup
		for i := range workers {
			wg.Go(func() {
				for range each {
					Equal(t, "status", get(c, FirstParty), 200)
					time.Sleep(time.Duration(100+i) * time.Millisecond)
				}
			})
		}
		wg.Wait()
		Equal(t, "requests, so none was repeated", arrived.Load(), workers*each)
		Equal(t, "over 20 expiries", a.Inits.Count() > 20, true)
		time.Sleep(time.Second)
		synctest.Wait()
	})
}

func TestA401RenewsOnlyTheDischargeThatIsDue(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		login, limiter := ServeTP(n, Location, AtOnce(24*time.Hour)), ServeTP(n, "https://b.example.test", AtOnce(3*time.Second))
		n.Handle(FirstParty, Script(new(Recorder[*http.Request]), func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(4 * time.Second)
			needsDischarge(w, r)
		}, Respond(200, "")))
		Equal(t, "status", get(apiClient(n, Token(login.Caveat(), limiter.Caveat())), FirstParty), 200)
		Equal(t, "inits", []int{login.Inits.Count(), limiter.Inits.Count()}, []int{1, 2})
	})
}

func TestOne401BlocksNoOtherRequest(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		n.Handle(FirstParty, Script(new(Recorder[*http.Request]), needsDischarge, Respond(200, "")))
		p := ServeTP(n, Location, firstThen(AtOnce(24*time.Hour), AskForVisit))
		var prompts atomic.Int32
		source := Must(NewClient(n, tp.WithUserURLCallback(func(context.Context, string) error {
			prompts.Add(1) // and nobody answers
			return nil
		})).TokenSource(Token(p.Caveat())))
		c := &http.Client{Transport: &tp.Transport{Source: source, Base: n.Client().Transport}}
		go func() { _, _ = c.Do(Must(http.NewRequestWithContext(Within(t, time.Minute), "GET", FirstParty, nil))) }()
		for range 10 {
			time.Sleep(25 * time.Second)
			before := time.Now()
			Equal(t, "status", get(c, FirstParty), 200)
			Equal(t, "wait", time.Since(before), 0)
		}
		Equal(t, "prompts", prompts.Load(), 1)
	})
}

func TestOneRefusalLeavesOtherTokensWorking(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		n.Handle(FirstParty, Guarded(NewFirstParty(), Respond(200, "")).ServeHTTP)
		good, refused := Token(ServeTP(n, Location, AtOnce(time.Minute)).Caveat()), Token(ServeTP(n, "https://no.example.test", Refuse).Caveat())
		c := apiClient(n, Header(refused, good))
		for range 10 {
			Equal(t, "status", get(c, FirstParty), 200)
			time.Sleep(61 * time.Second)
		}
		_, err := apiClient(n, refused).Get(FirstParty)
		Equal(t, "refusal", RefusalOf(t, err).Msg, "no")
	})
}
