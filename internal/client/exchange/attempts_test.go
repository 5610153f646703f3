package exchange_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/wire"
)

var wrappers = map[string]func(http.RoundTripper) http.RoundTripper{
	"bare":    func(t http.RoundTripper) http.RoundTripper { return t },
	"wrapped": func(t http.RoundTripper) http.RoundTripper { return RoundTripFunc(t.RoundTrip) },
	"with no GetBody": func(t http.RoundTripper) http.RoundTripper {
		return RoundTripFunc(func(r *http.Request) (*http.Response, error) {
			r = r.Clone(r.Context())
			r.GetBody = nil
			return t.RoundTrip(r)
		})
	},
}

// pooled returns a client with 16 idle connections to Location, whose server must
// take a second to answer.
func pooled(n *Network, wrap func(http.RoundTripper) http.RoundTripper) *http.Client {
	h := n.Client()
	h.Transport.(*http.Transport).MaxIdleConnsPerHost = 16
	h.Transport = wrap(h.Transport)
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() { Check(Must(h.Get(Location + "/warm")).Body.Close()) })
	}
	wg.Wait()
	synctest.Wait()
	return h
}

// serveByAge serves the connections that pooled made one way, and new ones another.
func serveByAge(n *Network, old, fresh http.HandlerFunc) {
	type born struct{}
	start := time.Now()
	n.Serve(Location, &http.Server{
		ConnContext: func(ctx context.Context, _ net.Conn) context.Context {
			return context.WithValue(ctx, born{}, time.Since(start))
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch {
			case r.URL.Path == "/warm":
				time.Sleep(time.Second)
			case r.Context().Value(born{}) == time.Duration(0):
				old(w, r)
			default:
				fresh(w, r)
			}
		}),
	})
}

func keysOf(requests []*http.Request) []string {
	var keys []string
	for _, r := range requests {
		keys = append(keys, r.Header.Get("Idempotency-Key"))
	}
	return slices.Compact(keys)
}

func TestStalePoolIsNoFailure(t *testing.T) {
	for name, wrap := range wrappers {
		Subtest(t, name, func(t *testing.T, n *Network) {
			caveat := Caveat(Key, Location)
			serveByAge(n, Drop, DischargeFor(caveat))
			var closed atomic.Int32
			n.Serve(FirstParty, &http.Server{Handler: Respond(200, ""), ConnState: func(_ net.Conn, state http.ConnState) {
				if state == http.StateClosed {
					closed.Add(1)
				}
			}})
			h := pooled(n, wrap)
			NoError(t, Must(h.Get(FirstParty)).Body.Close())
			MustFetch(t, NewClient(n, tp.WithHTTP(h)), Token(caveat))
			synctest.Wait()
			Equal(t, "the caller's other connections closed", closed.Load(), 0)
		})
	}
}

func TestInitThatCrashesDoesNotGoRoundThePool(t *testing.T) {
	for name, wrap := range wrappers {
		Subtest(t, name, func(t *testing.T, n *Network) {
			var crashes Recorder[*http.Request]
			serveByAge(n, Script(&crashes, Drop), Script(&crashes, Drop))
			_, err := NewClient(n, tp.WithHTTP(pooled(n, wrap))).FetchDischargeTokens(t.Context(), Token(Caveat(Key, Location)))
			ErrorHas(t, err, Location)
			Equal(t, "deliveries and keys", []int{crashes.Count(), len(keysOf(crashes.All()))}, []int{3, 1})
		})
	}
}

func TestInitOverHTTP2(t *testing.T) {
	caveat := Caveat(Key, Location)
	var seen Recorder[*http.Request]
	s := httptest.NewUnstartedServer(nil)
	caveat.Location = "https://" + s.Listener.Addr().String()
	done := DischargeFor(caveat)
	s.Config.Handler = Script(&seen, done, func(http.ResponseWriter, *http.Request) { s.CloseClientConnections() }, done, Drop)
	s.EnableHTTP2 = true
	s.StartTLS()
	defer s.Close()
	c := tp.NewClient(FirstParty, tp.WithHTTP(s.Client()))
	MustFetch(t, c, Token(caveat))
	MustFetch(t, c, Token(caveat))
	Equal(t, "requests, after a connection died", seen.Count(), 3)
	_, err := c.FetchDischargeTokens(t.Context(), Token(caveat))
	ErrorHas(t, err, "stream error")
	Equal(t, "requests, after a handler crashed", seen.Count(), 4)
}

func TestInitKeyIsOneRequestsOwn(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		caveat := Caveat(Key, Location)
		var seen Recorder[*http.Request]
		n.Handle(Location, Script(&seen, Respond(429, "", "Retry-After", "1"), Respond(201, `{"poll_url":"/p"}`), DischargeFor(caveat)))
		MustFetch(t, NewClient(n), Token(caveat))
		MustFetch(t, NewClient(n), Token(caveat))
		requests := seen.All()
		Equal(t, "keys of an init and its repeat", len(keysOf(requests[:2])), 1)
		keys := keysOf(requests)
		slices.Sort(keys)
		Equal(t, "keys with the poll's and the next init's", len(slices.Compact(keys)), 3)
		Equal(t, "long enough", len(keys[0]) >= 22, true)
	})
}

func TestHoldThatWasCutIsNotAskedForAgain(t *testing.T) {
	for name, cut := range map[string]http.HandlerFunc{"504": Respond(504, ""), "dropped": Drop, "hung": Hang} {
		for _, limit := range []time.Duration{500 * time.Millisecond, 3 * time.Second, 20 * time.Second} {
			Subtest(t, fmt.Sprint(name, " at ", limit), func(t *testing.T, n *Network) {
				caveat := Caveat(Key, Location)
				var cuts atomic.Int32
				answer := Until(5*time.Minute, Undecided, DischargeFor(caveat))
				proxy := func(w http.ResponseWriter, r *http.Request) {
					hold, _ := wire.ParseSeconds(strings.TrimPrefix(r.Header.Get("Prefer"), "wait="))
					switch time.Sleep(min(hold, limit)); {
					case r.Method == "POST":
						Respond(201, `{"poll_url":"/p"}`)(w, r)
					case hold >= limit:
						cuts.Add(1)
						cut(w, r)
					default:
						answer(w, r)
					}
				}
				serveByAge(n, proxy, proxy)
				MustFetch(t, NewClient(n, tp.WithHTTP(pooled(n, wrappers["wrapped"]))), Token(caveat))
				if got := cuts.Load(); got != 1 && (got != 2 || name != "hung") {
					t.Errorf("%d cuts", got)
				}
			})
		}
	}
}

// net/http may take an idle connection before it sees that a request has been ended.
// Here it always does.
func TestHoldThatWasCutReachesNoIdleConnection(t *testing.T) {
	seesTheEndLate := func(next http.RoundTripper) http.RoundTripper {
		return RoundTripFunc(func(r *http.Request) (*http.Response, error) {
			late, end := context.WithCancel(context.WithoutCancel(r.Context()))
			context.AfterFunc(r.Context(), func() { time.AfterFunc(time.Millisecond, end) })
			return next.RoundTrip(r.WithContext(late))
		})
	}
	Bubble(t, func(t *testing.T, n *Network) {
		caveat := Caveat(Key, Location)
		var seen Recorder[*http.Request]
		cut := func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(3 * time.Second)
			Drop(w, r)
		}
		serveByAge(n, Script(&seen, Respond(201, `{"poll_url":"/p"}`), cut, DischargeFor(caveat)), DischargeFor(caveat))
		MustFetch(t, NewClient(n, tp.WithHTTP(pooled(n, seesTheEndLate))), Token(caveat))
		Equal(t, "requests on pooled connections: the init and one poll", seen.Count(), 2)
	})
}

func TestPollThatIsTurnedAwayIsNoCut(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := NewPeer()
		p.Serve(n, Respond(502, ""), Undecided, p.Done)
		MustFetch(t, NewClient(n), p.Token)
		Equal(t, "Prefer", p.Polls.All()[2].Header.Get("Prefer"), "wait=25")
	})
}

func TestLongWaitOutlastsALongOutage(t *testing.T) {
	for outage, outlasted := range map[time.Duration]bool{10 * time.Minute: true, 119 * time.Minute: true, 125 * time.Minute: false} {
		Bubble(t, func(t *testing.T, n *Network) {
			p := NewPeer()
			p.Serve(n, Until(2*time.Hour, Undecided, Until(2*time.Hour+outage, Respond(502, ""), p.Done)))
			slow := tp.WithPollingBackoff(func(time.Duration) time.Duration { return 30 * time.Second })
			_, err := NewClient(n, slow).FetchDischargeTokens(t.Context(), p.Token)
			if Equal(t, fmt.Sprint("outlasted ", outage), err == nil, outlasted); !outlasted {
				ErrorHas(t, err, "polls have failed for 2h0m0s")
			}
		})
	}
}
