package source_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// pages returns a callback that does something about each page, and its calls.
func pages(act func(url string)) (tp.ClientOption, *Recorder[string]) {
	shown := new(Recorder[string])
	return tp.WithUserURLCallback(func(_ context.Context, url string) error {
		shown.Add(url)
		act(url)
		return nil
	}), shown
}

func ignore(string) {}

func denyAfter(p *ThirdParty, delay time.Duration) func(string) {
	return func(url string) {
		secret := Must(Pages.UserSecretFromRequest(httptest.NewRequest("GET", url, nil)))
		time.AfterFunc(delay, func() { _ = p.AbortUserInteractive(context.Background(), secret, "denied") })
	}
}

func askApprover(server *tp.TP, w http.ResponseWriter, r *http.Request) { server.RespondPoll(w, r) }

// keepCalling calls Header for a time, and returns the last error.
func keepCalling(t *testing.T, s *tp.TokenSource, patience, gap, total time.Duration) (err error) {
	for end := time.Now().Add(total); time.Now().Before(end); time.Sleep(gap) {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		_, err = s.Header(ctx)
		cancel()
	}
	synctest.Wait()
	return err
}

func waitOf(t *testing.T, err error) time.Duration {
	t.Helper()
	wait, asked := tp.RetryAfter(err)
	Equal(t, fmt.Sprint("a wait is asked by: ", err), asked, true)
	return wait
}

func TestPeopleAreNotAskedTooOften(t *testing.T) {
	const ms, s, m, h = time.Millisecond, time.Second, time.Minute, time.Hour
	for name, c := range map[string]struct {
		onInit               InitFunc
		denial               time.Duration // none if zero
		patience, gap, total time.Duration
		flows, pages         int
	}{
		"denied":                      {AskForVisit, s, h, s, h, 3, 3},
		"unanswered":                  {AskForVisit, 0, h, m, 8 * h, 4, 4},
		"unanswered, and impatient":   {AskForVisit, 0, 5 * s, m, 8 * h, 4, 4},
		"denied after callers left":   {AskForVisit, 3 * s, s, 4 * s, 10 * m, 2, 2},
		"an approver does not answer": {askApprover, 0, h, m, 8 * h, 4, 0},
		"init is slower than callers": {slowly(2*s, AskForVisit), 0, 100 * ms, 0, 30 * s, 1, 1},
		"and callers are few":         {slowly(2*s, AskForVisit), 0, 100 * ms, 10 * s, 10 * m, 1, 1},
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			p, act := ServeTP(n, Location, c.onInit), ignore
			if c.denial > 0 {
				act = denyAfter(p, c.denial)
			}
			callback, shown := pages(act)
			ErrorHas(t, keepCalling(t, Must(NewClient(n, callback).TokenSource(Token(p.Caveat()))), c.patience, c.gap, c.total))
			Equal(t, "flows and pages", []int{p.Inits.Count(), shown.Count()}, []int{c.flows, c.pages})
		})
	}
}

func TestCooldownAndReset(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, AskForVisit)
		callback, shown := pages(denyAfter(p, time.Second))
		token := Token(p.Caveat())
		s := Must(NewClient(n, callback).TokenSource(token))
		_, first := s.Header(t.Context())
		Equal(t, "the rest", waitOf(t, first), 5*time.Minute)
		time.Sleep(time.Minute)
		_, again := s.Header(t.Context())
		ErrorIs(t, again, first)
		Equal(t, "refusal", RefusalOf(t, again).Msg, "denied")
		Equal(t, "what is left of it", waitOf(t, again), 4*time.Minute)

		ErrorHas(t, s.Reset(HugeLengthToken), "truncated")
		_, again = s.Header(t.Context())
		ErrorIs(t, again, first)

		NoError(t, s.Reset(token))
		_, again = s.Header(t.Context())
		Equal(t, "the rest after a reset", waitOf(t, again), 5*time.Minute)
		Equal(t, "pages", shown.Count(), 2)

		for range 2 { // the second replaces a fresh header
			other := Token()
			NoError(t, s.Reset(other))
			Equal(t, "header", mustHeader(t, s), other)
		}
	})
	ErrorHas(t, new(tp.TokenSource).Reset(""), "Client.TokenSource")
}

func TestResetLeavesNoFlowRinging(t *testing.T) {
	for name, c := range map[string]struct{ init, patience time.Duration }{
		"left open": {0, time.Second / 2}, "awaited": {0, time.Hour}, "init in flight": {3 * time.Second, time.Hour},
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			p := ServeTP(n, Location, slowly(c.init, askApprover))
			withdrawn := Withdrawals(p)
			s, next, start := Must(NewClient(n).TokenSource(Token(p.Caveat()))), Token(), time.Now()
			var wg sync.WaitGroup
			wg.Go(func() {
				if header, _ := s.Header(Within(t, c.patience)); c.patience > time.Second {
					Equal(t, "a waiting caller's header", header, next)
					Equal(t, "its wait", time.Since(start), time.Second)
				}
			})
			time.Sleep(time.Second)
			Equal(t, "withdrawn before", withdrawn.Count(), 0)
			NoError(t, s.Reset(next))
			Equal(t, "Reset was quick", time.Since(start) <= 1500*time.Millisecond, true)
			time.Sleep(c.init)
			wg.Wait()
			Equal(t, "withdrawn", withdrawn.Count(), 1)
		})
	}
}

func TestEarlyRefreshAsksOnce(t *testing.T) {
	for name, early := range map[string]InitFunc{"a poll": askApprover, "a page": AskForVisit} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			p := ServeTP(n, Location, firstThen(ApproveAfter(0, time.Hour), early))
			p.Store = NewPlainStore(Pages, time.Minute)
			callback, shown := pages(ignore)
			withdrawn, s := Withdrawals(p), Must(NewClient(n, callback).TokenSource(Token(p.Caveat())))
			mustHeader(t, s)
			steadily(t, s, 10*time.Second, time.Hour-time.Second)
			Equal(t, "flows and pages", []int{p.Inits.Count(), shown.Count()}, []int{2, 0})
			Equal(t, "withdrawn", withdrawn.Count() == 1, name == "a page")
		})
	}
}

func TestUselessDischargeMeetsThePauses(t *testing.T) {
	for _, window := range [][2]time.Duration{{0, -time.Hour}, {-time.Hour, time.Second - time.Hour}, {24 * time.Hour, 25 * time.Hour}} {
		Bubble(t, func(t *testing.T, n *Network) {
			p := ServeTP(n, Location, func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
				server.RespondDischarge(w, r, Window(window[0], window[1]))
			})
			err := keepCalling(t, Must(NewClient(n).TokenSource(Token(p.Caveat()))), time.Hour, 200*time.Millisecond, 10*time.Minute)
			ErrorHas(t, err, Location, "not valid now or soon")
			if inits := p.Inits.Count(); inits < 15 || inits > 20 {
				t.Errorf("%d inits", inits)
			}
		})
	}
}

func TestSourceHeedsRetryAfter(t *testing.T) {
	for _, seconds := range []int{60, 600} {
		Bubble(t, func(t *testing.T, n *Network) {
			var inits Recorder[*http.Request]
			n.Handle(Location, Script(&inits, Respond(429, "", "Retry-After", fmt.Sprint(seconds))))
			s := Must(NewClient(n).TokenSource(Token(Caveat(Key, Location))))
			err := keepCalling(t, s, time.Second, 2*time.Second, time.Duration(seconds-10)*time.Second)
			Equal(t, "inits", inits.Count(), 1)
			Equal(t, "status", RefusalOf(t, err).StatusCode, 429)
			Equal(t, "wait is about what is left", waitOf(t, err).Round(10*time.Second), 10*time.Second)
		})
	}
	Bubble(t, func(t *testing.T, n *Network) {
		p := NewPeer()
		p.Serve(n, Respond(202, "", "Retry-After", "60"))
		ErrorHas(t, keepCalling(t, Must(NewClient(n).TokenSource(p.Token)), time.Second, time.Second, 100*time.Second))
		Equal(t, "polls for impatient callers", p.Polls.Count() <= 3, true)
	})
}

func TestImpatientCallersKeepToTheBackoff(t *testing.T) {
	for _, gap := range []time.Duration{0, time.Millisecond} {
		Bubble(t, func(t *testing.T, n *Network) {
			p := NewPeer()
			p.Serve(n, Respond(502, ""))
			c := NewClient(n, tp.WithPollingBackoff(func(time.Duration) time.Duration { return 10 * time.Second }))
			ErrorHas(t, keepCalling(t, Must(c.TokenSource(p.Token)), 100*time.Millisecond, gap, time.Minute))
			if polls := p.Polls.Count(); polls < 6 || polls > 14 {
				t.Errorf("%d polls in a minute", polls)
			}
		})
	}
}

func TestCallersWhoOverlapStillLearnTheAnswer(t *testing.T) {
	for answer, done := range map[string]http.HandlerFunc{"": nil, "denied": Respond(200, `{"error":"denied"}`)} {
		Bubble(t, func(t *testing.T, n *Network) {
			p := NewPeer()
			if done == nil {
				done = p.Done
			}
			decided := Until(5*time.Second, Undecided, done)
			p.Serve(n, func(w http.ResponseWriter, r *http.Request) { time.Sleep(300 * time.Millisecond); decided(w, r) })
			c := NewClient(n, tp.WithPollingBackoff(func(time.Duration) time.Duration { return 10 * time.Second }))
			s, err := Must(c.TokenSource(p.Token)), context.DeadlineExceeded
			for start := time.Now(); errors.Is(err, context.DeadlineExceeded) && time.Since(start) < 15*time.Second; {
				_, err = s.Header(Within(t, 97*time.Millisecond))
			}
			if answer == "" {
				NoError(t, err)
			} else {
				Equal(t, "the rest", waitOf(t, err).Round(time.Minute), 5*time.Minute)
			}
		})
	}
}

func TestImpatientCallersCollectFromASlowServer(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := NewPeer()
		p.Serve(n, func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(time.Second)
			p.Done(w, r)
		})
		NoError(t, keepCalling(t, Must(NewClient(n).TokenSource(p.Token)), 100*time.Millisecond, 2*time.Second, 6*time.Second))
	})
}

func TestSavedDischarges(t *testing.T) {
	for name, c := range map[string]struct {
		from, to time.Duration
		waits    bool
	}{"starts tomorrow": {24 * time.Hour, 25 * time.Hour, true}, "near its end": {-55 * time.Minute, 5 * time.Minute, false}} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			p := ServeTP(n, Location, AtOnce(time.Hour))
			caveat := p.Caveat()
			saved := Discharge(Key, caveat, Window(c.from, c.to))
			s := Must(NewClient(n).TokenSource(Header(Token(caveat), saved)))
			Equal(t, "replaced by the first call", !strings.Contains(mustHeader(t, s), saved), c.waits)
			synctest.Wait()
			Lacks(t, mustHeader(t, s), saved)
		})
	}
}

func TestSourcesMadeTogetherDriftApart(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p, c, start := ServeTP(n, Location, AtOnce(time.Hour)), NewClient(n), time.Now()
		var sources []*tp.TokenSource
		for i := range 100 {
			caveat := p.Caveat()
			tokens := []string{Token(caveat), Discharge(Key, caveat, Window(0, time.Hour))}
			sources = append(sources, Must(c.TokenSource(Header(tokens[:1+i%2]...))))
		}
		for range 3600 {
			for _, s := range sources {
				Must(s.Header(t.Context()))
			}
			time.Sleep(time.Second)
		}
		bySecond := map[time.Duration]int{}
		for _, at := range p.Inits.All()[50:] {
			since := at.Sub(start)
			if bySecond[since]++; bySecond[since] > 8 || since < 45*time.Minute || since > 53*time.Minute {
				t.Fatalf("refresh %d at %v", bySecond[since], since)
			}
		}
		Equal(t, "inits", p.Inits.Count(), 150)
	})
}

func TestSourceWithAJar(t *testing.T) {
	for name, patience := range map[string]time.Duration{"patient": time.Hour, "impatient": 300 * time.Millisecond} {
		for wantPages, sets := range map[int]bool{1: true, 5: false} {
			Subtest(t, fmt.Sprint(name, wantPages), func(t *testing.T, n *Network) {
				p := ServeLogin(n, time.Second, sets)
				callback, prompts := Approver(p, 5*time.Second)
				s := Must(NewClient(n, callback, WithJar(n)).TokenSource(p.Tokens(5)))
				NoError(t, keepCalling(t, s, patience, time.Millisecond, 10*time.Second+time.Duration(wantPages)*5*time.Second))
				Equal(t, "inits and pages", []int{p.Inits.Count(), prompts.Count()}, []int{5, wantPages})
			})
		}
	}
}

func TestACallerWhoComesAsThePageIsBeingLeft(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, AskForVisit)
		callback, shown := pages(func(url string) {
			time.AfterFunc(time.Minute, func() { Check(p.Approve(url)) })
			time.Sleep(2 * time.Second)
		})
		s := Must(NewClient(n, callback).TokenSource(p.Tokens(1)))
		_, err := s.Header(Within(t, time.Second))
		ErrorIs(t, err, context.DeadlineExceeded)
		_, err = s.Header(Within(t, 2*time.Minute))
		NoError(t, err)
		Equal(t, "pages", shown.Count(), 1)
	})
}
