package exchange_test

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
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestApprovalArrivesAtOnce(t *testing.T) {
	for _, delay := range []time.Duration{3500 * time.Millisecond, 25*time.Second + time.Millisecond, 10 * time.Minute} {
		Bubble(t, func(t *testing.T, n *Network) {
			start := time.Now()
			MustFetch(t, NewClient(n), Token(ServeTP(n, Location, ApproveAfter(delay, time.Hour)).Caveat()))
			Equal(t, "time taken", time.Since(start), delay)
		})
	}
}

func TestLateLoginIsNotMissed(t *testing.T) {
	for _, login := range []time.Duration{16 * time.Second, 29700 * time.Millisecond} {
		Bubble(t, func(t *testing.T, n *Network) {
			p := NewPeer()
			p.Serve(n, Until(login, Undecided, p.Done))
			header, err := NewClient(n).FetchDischargeTokens(Within(t, 30*time.Second), p.Token)
			NoError(t, errors.Join(err, Verify(header)))
			Equal(t, "within a second", slices.Max(p.Times.All()) <= login+time.Second, true)
		})
	}
}

func TestDefaultBackoff(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := NewPeer()
		p.Serve(n, Until(time.Minute, Undecided, p.Done))
		MustFetch(t, NewClient(n), p.Token)
		times, gaps := p.Times.All(), map[time.Duration]bool{}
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
	Bubble(t, func(t *testing.T, n *Network) {
		const s = time.Second
		p := NewPeer()
		p.Serve(n,
			Undecided, // 0 s, then a backoff of 2
			func(w http.ResponseWriter, r *http.Request) { time.Sleep(3 * s); Undecided(w, r) },                       // 2 s, held for 3 of 4
			Respond(202, "", "Retry-After", "1"),                                                                      // 6 s, with no effect on 6
			Respond(429, "", "Retry-After", "20"),                                                                     // 12 s, in place of 8
			Respond(503, "", "Retry-After", "Mon, 01 Jan 1990 00:00:15 GMT", "Date", "Mon, 01 Jan 1990 00:00:00 GMT"), // 32 s
			Respond(202, "", "Retry-After", "9999999999999999999999"))                                                 // 47 s
		var given []time.Duration
		c := NewClient(n, tp.WithPollingBackoff(func(last time.Duration) time.Duration {
			given = append(given, last)
			return last + 2*s
		}))
		_, err := c.FetchDischargeTokens(Within(t, 100*s), p.Token)
		ErrorIs(t, err, context.DeadlineExceeded)
		Equal(t, "polls", p.Times.All(), []time.Duration{0, 2 * s, 6 * s, 12 * s, 32 * s, 47 * s, 99750 * time.Millisecond})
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
		Bubble(t, func(t *testing.T, n *Network) {
			p, h := NewPeer(), n.Client()
			p.Serve(n, p.Done)
			h.Timeout, h.Transport.(*http.Transport).ResponseHeaderTimeout = c.timeout, c.headerTimeout
			_, err := NewClient(n, tp.WithHTTP(h)).FetchDischargeTokens(Within(t, c.deadline), p.Token)
			NoError(t, err)
			Equal(t, "Prefer", p.Polls.All()[0].Header.Get("Prefer"), c.want)
		})
	}
}

func TestPollSurvivesFaults(t *testing.T) {
	for name, fault := range map[string]http.HandlerFunc{
		"dropped": Drop, "hung": Hang, "408": Respond(408, ""), "429": Respond(429, ""), "500": Respond(500, ""), "502": Respond(502, "<html>"),
		"cut short": Respond(200, `{"disch`, "Content-Length", "100"),
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			p := NewPeer()
			p.Serve(n, Until(110*time.Second, fault, Until(130*time.Second, Undecided, Until(240*time.Second, fault, p.Done))))
			MustFetch(t, NewClient(n), p.Token)
			keys := map[string]bool{}
			for _, r := range p.Polls.All() {
				keys[r.Header.Get("Idempotency-Key")] = true
			}
			Equal(t, "one key for the flow", len(keys) == 1 && !keys[""], true)
		})
		Subtest(t, name+" for good", func(t *testing.T, n *Network) {
			p, start := NewPeer(), time.Now()
			p.Serve(n, fault)
			_, err := NewClient(n).FetchDischargeTokens(t.Context(), p.Token)
			ErrorHas(t, err, "polls have failed for 2m0s")
			Equal(t, "gave up in the third minute", int(time.Since(start)/time.Minute), 2)
		})
	}
}

func TestHungPollLeavesTimeForTheLast(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := NewPeer()
		p.Serve(n, Hang, p.Done)
		_, err := NewClient(n).FetchDischargeTokens(Within(t, 30*time.Second), p.Token)
		NoError(t, err)
	})
}

func TestPollEndsOnARefusal(t *testing.T) {
	for _, status := range []int{200, 403, 404} {
		Bubble(t, func(t *testing.T, n *Network) {
			p := NewPeer()
			p.Serve(n, Respond(status, `{"error":"no"}`), p.Done)
			_, err := NewClient(n).FetchDischargeTokens(t.Context(), p.Token)
			Equal(t, "refusal", RefusalOf(t, err), tp.Error{StatusCode: status, Msg: "no"})
		})
	}
}

func TestLostResponseIsRedelivered(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		server := NewTP()
		handler := server.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			ApproveAfter(time.Second, time.Hour)(server, w, r)
		}), nil)
		var lost atomic.Int32
		n.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == "GET" && lost.Add(1) <= 3 {
				handler.ServeHTTP(httptest.NewRecorder(), r)
				Drop(w, r)
			}
			handler.ServeHTTP(w, r)
		})
		MustFetch(t, NewClient(n), Token(Caveat(Key, Location)))
	})
}

func TestWhenInitIsRepeated(t *testing.T) {
	for name, c := range map[string]struct {
		answer http.HandlerFunc
		tries  int
	}{
		"429 with Retry-After": {Respond(429, "", "Retry-After", "2"), 3},
		"503 with Retry-After": {Respond(503, "", "Retry-After", "2"), 3},
		"503":                  {Respond(503, ""), 1},
		"500 with Retry-After": {Respond(500, "", "Retry-After", "2"), 1},
		"past the deadline":    {Respond(429, "", "Retry-After", "61"), 1},
		"dropped":              {Drop, 1},
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			var seen Recorder[*http.Request]
			n.Handle(Location, Script(&seen, c.answer))
			start := time.Now()
			_, err := NewClient(n).FetchDischargeTokens(Within(t, time.Minute), Token(Caveat(Key, Location)))
			ErrorHas(t, err, Location)
			Equal(t, "tries", seen.Count(), c.tries)
			Equal(t, "time taken", time.Since(start), time.Duration(c.tries-1)*2*time.Second)
		})
	}
}
