package tp_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/testkit"
)

var undecided = respond(202, "")

// A peer is a scripted third party that never holds a poll. It answers init with
// a poll URL, and records when each poll comes.
type peer struct {
	token string
	polls recorder[*http.Request]
	times recorder[time.Duration]
	done  http.HandlerFunc
}

func newPeer() *peer {
	caveat := Caveat(key, location)
	return &peer{token: Token(caveat), done: dischargeFor(caveat)}
}

func (p *peer) serve(n *Network, polls ...http.HandlerFunc) {
	start := time.Now()
	n.Handle(location, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == "POST" {
			respond(201, `{"poll_url":"/p"}`)(w, r)
			return
		}
		p.times.add(time.Since(start))
		script(&p.polls, polls...)(w, r)
	})
}

// until serves one handler for a time, and another from then on.
func until(d time.Duration, before, after http.HandlerFunc) http.HandlerFunc {
	end := time.Now().Add(d)
	return func(w http.ResponseWriter, r *http.Request) {
		if time.Now().Before(end) {
			before(w, r)
		} else {
			after(w, r)
		}
	}
}

func TestApprovalArrivesAtOnce(t *testing.T) {
	for _, delay := range []time.Duration{3500 * time.Millisecond, 25*time.Second + time.Millisecond, 10 * time.Minute} {
		bubble(t, func(t *testing.T, n *Network) {
			start := time.Now()
			mustFetch(t, newClient(n), Token(serveTP(n, location, approveAfter(delay, time.Hour)).caveat()))
			Equal(t, "time taken", time.Since(start), delay)
		})
	}
}

func TestLateLoginIsNotMissed(t *testing.T) {
	for _, login := range []time.Duration{16 * time.Second, 29700 * time.Millisecond} {
		bubble(t, func(t *testing.T, n *Network) {
			p := newPeer()
			p.serve(n, until(login, undecided, p.done))
			header, err := newClient(n).FetchDischargeTokens(within(t, 30*time.Second), p.token)
			NoError(t, errors.Join(err, Verify(header)))
			Equal(t, "within a second", slices.Max(p.times.all()) <= login+time.Second, true)
		})
	}
}

func TestDefaultBackoff(t *testing.T) {
	bubble(t, func(t *testing.T, n *Network) {
		p := newPeer()
		p.serve(n, until(time.Minute, undecided, p.done))
		mustFetch(t, newClient(n), p.token)
		times, gaps := p.times.all(), map[time.Duration]bool{}
		for i := 1; i < len(times); i++ {
			gap := times[i] - times[i-1]
			gaps[gap] = true
			if gap < 250*time.Millisecond || gap > time.Second || i == 1 && gap > 300*time.Millisecond || i > 4 && gap < 800*time.Millisecond {
				t.Errorf("gap %d is %v", i, gap)
			}
		}
		Equal(t, "has jitter", len(gaps) > 30, true)
	})
}

func TestPace(t *testing.T) {
	bubble(t, func(t *testing.T, n *Network) {
		const s = time.Second
		p := newPeer()
		p.serve(n,
			undecided, // 0 s, then a backoff of 2
			func(w http.ResponseWriter, r *http.Request) { time.Sleep(3 * s); undecided(w, r) },                       // 2 s, held for 3 of 4
			respond(202, "", "Retry-After", "1"),                                                                      // 6 s, with no effect on 6
			respond(429, "", "Retry-After", "20"),                                                                     // 12 s, in place of 8
			respond(503, "", "Retry-After", "Mon, 01 Jan 1990 00:00:15 GMT", "Date", "Mon, 01 Jan 1990 00:00:00 GMT"), // 32 s
			respond(202, "", "Retry-After", "9999999999999999999999"))                                                 // 47 s
		var given []time.Duration
		c := newClient(n, tp.WithPollingBackoff(func(last time.Duration) time.Duration {
			given = append(given, last)
			return last + 2*s
		}))
		_, err := c.FetchDischargeTokens(within(t, 100*s), p.token)
		ErrorIs(t, err, context.DeadlineExceeded)
		Equal(t, "polls", p.times.all(), []time.Duration{0, 2 * s, 6 * s, 12 * s, 32 * s, 47 * s, 99750 * time.Millisecond})
		Equal(t, "backoffs given", given[:3], []time.Duration{0, 2 * s, 4 * s})
	})
}

func TestHoldFitsTheTimeouts(t *testing.T) {
	for _, c := range []struct {
		deadline, timeout, headerTimeout time.Duration
		want                             string
	}{
		{time.Hour, 0, 0, "wait=25"},
		{10 * time.Second, 0, 0, "wait=8"},
		{time.Hour, 5 * time.Second, 0, "wait=4"},
		{time.Hour, 0, 3 * time.Second, "wait=2"},
		{time.Second, 0, 0, ""},
	} {
		bubble(t, func(t *testing.T, n *Network) {
			p, h := newPeer(), n.Client()
			p.serve(n, p.done)
			h.Timeout, h.Transport.(*http.Transport).ResponseHeaderTimeout = c.timeout, c.headerTimeout
			_, err := newClient(n, tp.WithHTTP(h)).FetchDischargeTokens(within(t, c.deadline), p.token)
			NoError(t, err)
			Equal(t, "Prefer", p.polls.all()[0].Header.Get("Prefer"), c.want)
		})
	}
}

func TestPollSurvivesFaults(t *testing.T) {
	for name, fault := range map[string]http.HandlerFunc{
		"dropped": drop, "hung": hang, "408": respond(408, ""), "429": respond(429, ""), "500": respond(500, ""), "502": respond(502, "<html>"),
		"cut short": respond(200, `{"disch`, "Content-Length", "100"),
	} {
		subtest(t, name, func(t *testing.T, n *Network) {
			p := newPeer()
			p.serve(n, until(110*time.Second, fault, until(130*time.Second, undecided, until(240*time.Second, fault, p.done))))
			mustFetch(t, newClient(n), p.token)
			keys := map[string]bool{}
			for _, r := range p.polls.all() {
				keys[r.Header.Get("Idempotency-Key")] = true
			}
			Equal(t, "one key for the flow", len(keys) == 1 && !keys[""], true)
		})
		subtest(t, name+" for good", func(t *testing.T, n *Network) {
			p, start := newPeer(), time.Now()
			p.serve(n, fault)
			_, err := newClient(n).FetchDischargeTokens(t.Context(), p.token)
			ErrorHas(t, err, "polls have failed for 2m0s")
			Equal(t, "gave up in the third minute", int(time.Since(start)/time.Minute), 2)
		})
	}
}

func TestHungPollLeavesTimeForTheLast(t *testing.T) {
	bubble(t, func(t *testing.T, n *Network) {
		p := newPeer()
		p.serve(n, hang, p.done)
		_, err := newClient(n).FetchDischargeTokens(within(t, 30*time.Second), p.token)
		NoError(t, err)
	})
}

func TestPollEndsOnARefusal(t *testing.T) {
	for _, status := range []int{200, 403, 404} {
		bubble(t, func(t *testing.T, n *Network) {
			p := newPeer()
			p.serve(n, respond(status, `{"error":"no"}`), p.done)
			_, err := newClient(n).FetchDischargeTokens(t.Context(), p.token)
			Equal(t, "refusal", refusalOf(t, err), tp.Error{StatusCode: status, Msg: "no"})
		})
	}
}

func TestLostResponseIsRedelivered(t *testing.T) {
	bubble(t, func(t *testing.T, n *Network) {
		server := newTP()
		handler := server.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			approveAfter(time.Second, time.Hour)(server, w, r)
		}), nil)
		var lost atomic.Int32
		n.Handle(location, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == "GET" && lost.Add(1) <= 3 {
				handler.ServeHTTP(httptest.NewRecorder(), r)
				drop(w, r)
			}
			handler.ServeHTTP(w, r)
		})
		mustFetch(t, newClient(n), Token(Caveat(key, location)))
	})
}

func TestWhenInitIsRepeated(t *testing.T) {
	for name, c := range map[string]struct {
		answer http.HandlerFunc
		tries  int
	}{
		"429 with Retry-After": {respond(429, "", "Retry-After", "2"), 3},
		"503 with Retry-After": {respond(503, "", "Retry-After", "2"), 3},
		"503":                  {respond(503, ""), 1},
		"500 with Retry-After": {respond(500, "", "Retry-After", "2"), 1},
		"past the deadline":    {respond(429, "", "Retry-After", "61"), 1},
		"dropped":              {drop, 1},
	} {
		subtest(t, name, func(t *testing.T, n *Network) {
			var seen recorder[*http.Request]
			n.Handle(location, script(&seen, c.answer))
			start := time.Now()
			_, err := newClient(n).FetchDischargeTokens(within(t, time.Minute), Token(Caveat(key, location)))
			ErrorHas(t, err, location)
			Equal(t, "tries", seen.count(), c.tries)
			Equal(t, "time taken", time.Since(start), time.Duration(c.tries-1)*2*time.Second)
		})
	}
}

func TestInitThatCrashesDoesNotGoRoundThePool(t *testing.T) {
	for name, c := range map[string]struct {
		wrap  func(http.RoundTripper) http.RoundTripper
		tries int
	}{
		"a transport that can close its pool": {func(t http.RoundTripper) http.RoundTripper { return t }, 2},
		"one that cannot":                     {func(t http.RoundTripper) http.RoundTripper { return roundTripFunc(t.RoundTrip) }, 3},
	} {
		subtest(t, name, func(t *testing.T, n *Network) {
			var crashes recorder[*http.Request]
			n.Handle(location, until(time.Second, func(w http.ResponseWriter, r *http.Request) {
				time.Sleep(time.Second)
				respond(403, "")(w, r)
			}, script(&crashes, drop)))
			h := n.Client()
			h.Transport.(*http.Transport).MaxIdleConnsPerHost = 16
			h.Transport = c.wrap(h.Transport)
			var warmUp []string
			for range 16 {
				warmUp = append(warmUp, Token(Caveat(key, location)))
			}
			for _, header := range []string{Header(warmUp...), warmUp[0]} {
				_, err := newClient(n, tp.WithHTTP(h)).FetchDischargeTokens(t.Context(), header)
				ErrorHas(t, err, location)
			}
			Equal(t, "tries", crashes.count(), c.tries)
		})
	}
}
