package source_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestPanicReachesACaller(t *testing.T) {
	cause := errors.New("the cause")
	for name, option := range map[string]tp.ClientOption{
		"the URL callback": tp.WithUserURLCallback(func(_ context.Context, url string) error { panic(fmt.Errorf("%w at %s", cause, url)) }),
		"the backoff":      tp.WithPollingBackoff(func(time.Duration) time.Duration { panic(cause) }),
		"the transport":    tp.WithHTTP(&http.Client{Transport: RoundTripFunc(func(*http.Request) (*http.Response, error) { panic(cause) })}),
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			p := ServeTP(n, Location, AskForVisit)
			callback, _ := pages(ignore)
			c := NewClient(n, callback, option)
			_, fromSource := Must(c.TokenSource(p.Tokens(1))).Header(t.Context())
			_, fromFetch := c.FetchDischargeTokens(t.Context(), p.Tokens(2))
			for _, err := range []error{fromSource, fromFetch} {
				ErrorIs(t, err, cause)
				ErrorHas(t, err, "panic")
				Lacks(t, err.Error(), "/user/")
			}
		})
	}
}

func TestCallbackThatFails(t *testing.T) {
	for name, fail := range map[string]func(string){"panics": func(string) { panic("boom") }, "exits": func(string) { runtime.Goexit() }} {
		Subtest(t, name+" once", func(t *testing.T, n *Network) {
			p := ServeTP(n, Location, AskForVisit)
			var used atomic.Bool
			callback, _ := pages(func(url string) {
				if !used.Swap(true) {
					fail(url)
				}
				Check(p.Approve(url))
			})
			s := Must(NewClient(n, callback).TokenSource(p.Tokens(1)))
			_, err := s.Header(t.Context())
			ErrorHas(t, err, "callback")
			mustHeader(t, s)
			Equal(t, "flows", p.Inits.Count(), 1)
		})
	}
	Subtest(t, "is missing", func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, AskForVisit)
		withdrawn := Withdrawals(p)
		ErrorIs(t, keepCalling(t, Must(NewClient(n).TokenSource(p.Tokens(1))), time.Hour, time.Second, time.Hour), tp.ErrMissingUserURLCallback)
		Equal(t, "flows and withdrawals", []int{p.Inits.Count(), withdrawn.Count()}, []int{3, 3})
	})
}

func TestCallbackThatWaitsShowsItsPageOnce(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		var calls atomic.Int32
		s := Must(NewClient(n, tp.WithUserURLCallback(func(ctx context.Context, _ string) error {
			calls.Add(1)
			<-ctx.Done()
			return ctx.Err()
		})).TokenSource(ServeTP(n, Location, AskForVisit).Tokens(1)))
		ErrorIs(t, keepCalling(t, s, time.Second, time.Second, time.Minute), context.DeadlineExceeded)
		Equal(t, "calls", calls.Load(), 1)
	})
}

func TestPanicInOnRefresh(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		n.Handle(FirstParty, Respond(200, ""))
		s := Must(NewClient(n).TokenSource(Header("fo1_OAUTHSECRET", Token(ServeTP(n, Location, AtOnce(time.Hour)).Caveat()))))
		mayPanic := make(chan struct{}, 1)
		s.OnRefresh = func(header string) {
			<-mayPanic
			panic("cannot save " + header)
		}
		mayPanic <- struct{}{}
		_, err := s.Header(t.Context())
		ErrorHas(t, err, "OnRefresh", "cannot save")
		Lacks(t, err.Error(), "fm2_", "OAUTHSECRET")

		time.Sleep(59 * time.Minute)
		Must(s.Header(t.Context())) // starts an early refresh, and could get its panic if that came at once
		mayPanic <- struct{}{}
		synctest.Wait()
		c := &http.Client{Transport: &tp.Transport{Source: s, Base: n.Client().Transport}}
		_, err = c.Get(FirstParty)
		ErrorHas(t, err, "cannot save")
		Equal(t, "status afterwards", get(c, FirstParty), 200)
	})
}

func TestSlowOnRefreshHoldsUpNoCall(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		s, start := Must(NewClient(n).TokenSource(ServeTP(n, Location, AtOnce(time.Minute)).Tokens(1))), time.Now()
		var saved Recorder[string]
		s.OnRefresh = func(header string) {
			time.Sleep(time.Hour)
			saved.Add(header)
		}
		first := mustHeader(t, s)
		Equal(t, "the first call's wait", time.Since(start), 50*time.Millisecond)
		steadily(t, s, 2*time.Minute, 10*time.Minute)
		last := mustHeader(t, s)
		time.Sleep(90 * time.Minute)
		reset := Token()
		NoError(t, s.Reset(reset))
		time.Sleep(2 * time.Hour)
		Equal(t, "saved", saved.All(), []string{first, last, reset})
	})
}
