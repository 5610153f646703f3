package hold_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestOnlyGETSpendsAResult(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		f := StartFlow(server)
		w := CallPoll(server, f.Poll)
		Equal(t, "undecided", w.Code, 202)
		Equal(t, "body", w.Body.String(), "")
		Equal(t, "Cache-Control", w.Header().Get("Cache-Control"), "no-store")

		NoError(t, server.DischargePoll(t.Context(), f.Poll))
		for _, method := range []string{"HEAD", "POST", "OPTIONS"} {
			w := Call(http.HandlerFunc(server.HandlePollRequest), method, tp.PollPathPrefix+f.Poll, "")
			Equal(t, method, w.Code, 405)
			Equal(t, "Allow", w.Header().Get("Allow"), "GET, DELETE")
		}
		ExpectProtocolAnswer(t, CallPoll(server, f.Poll), 200)
		for _, secret := range []string{f.Poll, "unknown", ""} {
			ExpectProtocolAnswer(t, CallPoll(server, secret), 404)
		}
	})
}

func TestRedeliveryLastsAMinute(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		f := StartFlow(server)
		NoError(t, server.DischargePoll(t.Context(), f.Poll))
		time.Sleep(10 * time.Minute)
		first := CallPoll(server, f.Poll, "Idempotency-Key", "k").Body.String()
		time.Sleep(59 * time.Second)
		Equal(t, "repeat", CallPoll(server, f.Poll, "Idempotency-Key", "k").Body.String(), first)
		time.Sleep(time.Second)
		Equal(t, "after a minute", CallPoll(server, f.Poll, "Idempotency-Key", "k").Code, 404)
	})
}

func TestHeldPollAnswersAtTheDecision(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		const delay = 3456 * time.Millisecond
		f, start := StartFlow(server), time.Now()
		time.AfterFunc(delay, func() { Check(server.DischargeUserInteractive(t.Context(), f.User)) })
		w := CallPoll(server, f.Poll, "Prefer", "wait=20")
		Equal(t, "time held", time.Since(start), delay)
		NoError(t, Verify(Header(f.Token, AnswerOf(w).Discharge)))
	})
}

func TestHeldPollSeesAnotherReplicasDecision(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		f, start := StartFlow(server), time.Now()
		other := &tp.TP{Location: Location, Key: Key, Store: server.Store}
		time.AfterFunc(1500*time.Millisecond, func() { Check(other.DischargePoll(t.Context(), f.Poll)) })
		Equal(t, "status", CallPoll(server, f.Poll, "Prefer", "wait=20").Code, 200)
		Equal(t, "within one re-read", time.Since(start) <= 2*time.Second, true)
	})
}

func TestHowLongAPollIsHeld(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		f := StartFlow(server)
		for _, c := range []struct {
			prefer        string
			maxWait, want time.Duration
		}{
			{"", 0, 0},
			{"wait=7", 0, 7 * time.Second},
			{`respond-async, WAIT = "3"; x=y, wait=9`, 0, 3 * time.Second},
			{"wait=600", 0, 25 * time.Second},
			{"wait=99999999999999999999999", 0, 25 * time.Second},
			{"wait=600", time.Minute, time.Minute},
			{"wait=5", -1, 0},
			{"wait=-5", 0, 0},
			{"wait=soon", 0, 0},
			{"nowait=5", 0, 0},
		} {
			server.MaxWait = c.maxWait
			start := time.Now()
			Equal(t, "status", CallPoll(server, f.Poll, "Prefer", c.prefer).Code, 202)
			Equal(t, c.prefer, time.Since(start), c.want)
		}
	})
}

func TestHeldPollEndsInTime(t *testing.T) {
	const limit = 8 * time.Second
	for name, configure := range map[string]func(*http.Server, *tp.TP){
		"WriteTimeout": func(s *http.Server, _ *tp.TP) { s.WriteTimeout = limit },
		"deadline":     func(s *http.Server, _ *tp.TP) { s.Handler = http.TimeoutHandler(s.Handler, limit, "") },
		"shutdown": func(s *http.Server, server *tp.TP) {
			s.RegisterOnShutdown(server.Drain)
			time.AfterFunc(limit-time.Second, func() { _ = s.Shutdown(context.Background()) })
		},
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			server := NewTP()
			s := &http.Server{Handler: server.Handler(nil, nil)}
			configure(s, server)
			n.Serve(Location, s)
			r := Must(http.NewRequest("GET", Location+tp.PollPathPrefix+StartFlow(server).Poll, nil))
			r.Header.Set("Prefer", "wait=20")
			start := time.Now()
			resp, err := n.Client().Do(r)
			NoError(t, err)
			NoError(t, resp.Body.Close())
			Equal(t, "status", resp.StatusCode, 202)
			Equal(t, "time held", time.Since(start), limit-time.Second)
			time.Sleep(time.Second) // for Shutdown to return
		})
	}
}

func TestDrainedServerStillDelivers(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		f, start := StartFlow(server), time.Now()
		server.Drain()
		server.Drain()
		Equal(t, "undecided", CallPoll(server, f.Poll, "Prefer", "wait=9").Code, 202)
		NoError(t, server.DischargePoll(t.Context(), f.Poll))
		Equal(t, "decided", CallPoll(server, f.Poll, "Prefer", "wait=9").Code, 200)
		Equal(t, "time held", time.Since(start), 0)
	})
}

func TestAbandonedPollSpendsNothing(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		f := StartFlow(server)
		ctx, hangUp := context.WithCancel(t.Context())
		r := httptest.NewRequestWithContext(ctx, "GET", tp.PollPathPrefix+f.Poll, nil)
		r.Header.Set("Prefer", "wait=20")
		go server.HandlePollRequest(httptest.NewRecorder(), r)
		synctest.Wait()
		hangUp()
		NoError(t, server.DischargePoll(t.Context(), f.Poll))
		synctest.Wait()
		Equal(t, "status", CallPoll(server, f.Poll).Code, 200)
	})
}

func TestStoredStatusThatIsNone(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		f := StartFlow(server)
		NoError(t, server.Store.UpdateByPollSecret(t.Context(), f.Poll, &tp.StoreData{ResponseStatus: 7}))
		ExpectProtocolAnswer(t, CallPoll(server, f.Poll), 500)
	})
}

// A shakyStore is a plain store whose first delete reports an outage.
type shakyStore struct {
	tp.Store
	deletes, failed bool
}

func (s *shakyStore) DeleteByPollSecret(ctx context.Context, secret string) error {
	if s.failed {
		return s.Store.DeleteByPollSecret(ctx, secret)
	}
	if s.failed = true; s.deletes {
		Check(s.Store.DeleteByPollSecret(ctx, secret))
	}
	return tp.ErrStoreUnavailable
}

func TestDeleteOfUnknownOutcomeLosesNothing(t *testing.T) {
	for _, deletes := range []bool{true, false} {
		server := &tp.TP{Location: Location, Key: Key, Store: &shakyStore{Store: NewPlainStore(Pages, time.Hour), deletes: deletes}}
		f := StartFlow(server)
		NoError(t, server.DischargePoll(t.Context(), f.Poll))
		var statuses []int
		for _, key := range []string{"k", "k", "other"} {
			statuses = append(statuses, CallPoll(server, f.Poll, "Idempotency-Key", key).Code)
		}
		Equal(t, "statuses", statuses, []int{503, 200, 404})
	}
}
