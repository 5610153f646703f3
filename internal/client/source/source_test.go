package source_test

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func mustHeader(t *testing.T, s *tp.TokenSource) string {
	t.Helper()
	header, err := s.Header(t.Context())
	NoError(t, err)
	NoError(t, Verify(header))
	return header
}

// steadily calls Header at each step, and wants a valid header with no wait.
func steadily(t *testing.T, s *tp.TokenSource, step, total time.Duration) {
	t.Helper()
	for range total / step {
		time.Sleep(step)
		before := time.Now()
		mustHeader(t, s)
		if waited := time.Since(before); waited > 0 {
			t.Fatalf("a caller waited for %v", waited)
		}
	}
}

func slowly(delay time.Duration, next InitFunc) InitFunc {
	return func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
		time.Sleep(delay)
		next(server, w, r)
	}
}

// firstThen answers the first init request one way, and the others another.
func firstThen(first, then InitFunc) InitFunc {
	var used atomic.Bool
	return func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
		if used.Swap(true) {
			then(server, w, r)
		} else {
			first(server, w, r)
		}
	}
}

func TestFreshHeaderCostsNothing(t *testing.T) {
	caveat := Caveat(Key, Location)
	header := Header(Token(caveat), Discharge(Key, caveat, Window(0, time.Hour)))
	s, ctx := Must(NewClient(NewNetwork(t)).TokenSource(header)), t.Context()
	Equal(t, "header", mustHeader(t, s), header)
	Equal(t, "allocations", testing.AllocsPerRun(100, func() { Must(s.Header(ctx)) }), 0)
}

func TestSourceRefreshesAheadOfExpiry(t *testing.T) {
	for lifetime, wantInits := range map[time.Duration][2]int{3 * time.Second: {14, 24}, 24 * time.Hour: {11, 11}} {
		Bubble(t, func(t *testing.T, n *Network) {
			p := ServeTP(n, Location, slowly(100*time.Millisecond, AtOnce(lifetime)))
			s := Must(NewClient(n).TokenSource(Token(p.Caveat())))
			var saved Recorder[string]
			s.OnRefresh = func(header string) { saved.Add(header) }
			Equal(t, "saved", saved.All(), nil)
			Equal(t, "saved before the first return", []string{mustHeader(t, s)}, saved.All())

			steadily(t, s, lifetime/200, 10*lifetime)
			time.Sleep(time.Second)
			if inits := p.Inits.Count(); inits < wantInits[0] || inits > wantInits[1] {
				t.Errorf("%d fetches in ten lifetimes of %v, want from %d to %d", inits, lifetime, wantInits[0], wantInits[1])
			}
			Equal(t, "headers saved", saved.Count(), p.Inits.Count())
			Equal(t, "tokens", len(TokensOf(saved.All()[saved.Count()-1])), 2)
		})
	}
}

func TestSlowThirdPartyHoldsNoOtherUp(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		slow := ServeTP(n, "https://slow.example.test", firstThen(AtOnce(3*time.Minute), ApproveAfter(25*time.Second, time.Hour)))
		fast := ServeTP(n, Location, AtOnce(3*time.Second))
		s := Must(NewClient(n).TokenSource(Token(slow.Caveat(), fast.Caveat())))
		mustHeader(t, s)
		steadily(t, s, 200*time.Millisecond, 5*time.Minute)
		Equal(t, "inits", slow.Inits.Count(), 2)
		synctest.Wait()
	})
}

func TestNoPromptWhileTheDischargeWorks(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, AskForVisit)
		callback, prompts := Approver(p, 0)
		s := Must(NewClient(n, callback).TokenSource(Token(p.Caveat())))
		mustHeader(t, s)
		steadily(t, s, 10*time.Second, 90*time.Minute)
		Equal(t, "prompts", prompts.All(), []time.Duration{0, time.Hour})
		Equal(t, "inits, with one try for a silent refresh", p.Inits.Count(), 3)
	})
}

func TestFailedRefreshBacksOff(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		recovery := time.Now().Add(time.Hour + 10*time.Minute)
		p := ServeTP(n, Location, firstThen(AtOnce(time.Hour), func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
			if time.Now().Before(recovery) {
				Refuse(server, w, r)
			} else {
				AtOnce(time.Hour)(server, w, r)
			}
		}))
		s := Must(NewClient(n).TokenSource(Token(p.Caveat())))
		mustHeader(t, s)
		steadily(t, s, time.Second, time.Hour-time.Second)
		early := p.Inits.Count() - 1
		Equal(t, "from 5 to 15 early tries", early >= 5 && early <= 15, true)

		for time.Sleep(time.Second); time.Now().Before(recovery); time.Sleep(time.Second) {
			_, err := s.Header(t.Context())
			Equal(t, "refusal", RefusalOf(t, err).Msg, "no")
		}
		Equal(t, "under 20 tries in ten minutes", p.Inits.Count()-1-early < 20, true)
		time.Sleep(time.Minute)
		mustHeader(t, s)
	})
}

func TestCallersShareAFetch(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, AskForVisit)
		callback, prompts := Approver(p, 10*time.Second)
		s := Must(NewClient(n, callback).TokenSource(Token(p.Caveat())))
		var wg sync.WaitGroup
		wg.Go(func() {
			_, err := s.Header(Within(t, time.Second))
			ErrorIs(t, err, context.DeadlineExceeded)
		})
		synctest.Wait() // the impatient caller is the one who starts it
		for range 50 {
			wg.Go(func() { Check(Verify(Must(s.Header(t.Context())))) })
		}
		wg.Wait()
		Equal(t, "inits and prompts", []int{p.Inits.Count(), prompts.Count()}, []int{1, 1})
	})
}

func TestAbandonedFetchStopsAndLosesNoApproval(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p, h := ServeTP(n, Location, AskForVisit), n.Client()
		var requests atomic.Int32
		counting := &http.Client{Transport: RoundTripFunc(func(r *http.Request) (*http.Response, error) {
			requests.Add(1)
			return h.Transport.RoundTrip(r)
		})}
		callback, prompts := Approver(p, time.Minute)
		s := Must(NewClient(n, callback, tp.WithHTTP(counting)).TokenSource(Token(p.Caveat())))
		_, err := s.Header(Within(t, time.Second))
		ErrorIs(t, err, context.DeadlineExceeded)

		time.Sleep(5 * time.Minute)
		Equal(t, "requests while idle", requests.Load(), 2)
		mustHeader(t, s)
		Equal(t, "inits and prompts", []int{p.Inits.Count(), prompts.Count()}, []int{1, 1})
	})
}

func TestSkewedClockCausesNoLoop(t *testing.T) {
	for _, skew := range []time.Duration{-24 * time.Hour, -time.Hour, -time.Hour + 2*time.Second, 24 * time.Hour} {
		for _, hasDate := range []bool{true, false} {
			if !hasDate && skew == -time.Hour+2*time.Second {
				continue // the same as a discharge that lasts two seconds
			}
			Bubble(t, func(t *testing.T, n *Network) {
				p := ServeTP(n, Location, func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
					if w.Header()["Date"] = nil; hasDate {
						w.Header().Set("Date", time.Now().Add(skew).UTC().Format(http.TimeFormat))
					}
					server.RespondDischarge(w, r, Window(skew, skew+time.Hour))
				})
				s := Must(NewClient(n).TokenSource(Token(p.Caveat())))
				for range 3600 {
					Must(s.Header(t.Context()))
					time.Sleep(time.Second)
				}
				if inits := p.Inits.Count(); inits < 2 || inits > 20 || hasDate && inits != 2 {
					t.Errorf("%d fetches in an hour with a skew of %v (Date: %t)", inits, skew, hasDate)
				}
			})
		}
	}
}

func TestExpiredPermissionToken(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		page, quiet := ServeTP(n, "https://page.example.test", AskForVisit), ServeTP(n, Location, AtOnce(24*time.Hour))
		s := Must(NewClient(n).TokenSource(Header(Token(Window(-2*time.Hour, -time.Hour), page.Caveat()), Token(Window(0, time.Hour), quiet.Caveat()))))
		Must(s.Header(t.Context()))
		time.Sleep(time.Hour + time.Second)
		_, err := s.Header(t.Context())
		ErrorIs(t, err, tp.ErrTokenExpired)
		Equal(t, "inits", []int{page.Inits.Count(), quiet.Inits.Count()}, []int{0, 1})
	})
}

func TestSourceThatCannotWork(t *testing.T) {
	_, err := tp.NewClient(FirstParty).TokenSource(HugeLengthToken)
	ErrorHas(t, err, "truncated")
	_, err = new(tp.TokenSource).Header(t.Context())
	ErrorHas(t, err, "Client.TokenSource")
}

func TestEarlyRefreshEndsWithTheDischarge(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		peer, caveat := NewPeer(), Caveat(Key, Location)
		peer.Serve(n, Undecided)
		s := Must(NewClient(n).TokenSource(Header(Token(caveat), Discharge(Key, caveat, Window(0, time.Minute)))))
		time.Sleep(50 * time.Second)
		mustHeader(t, s)
		time.Sleep(time.Hour)
		polls := peer.Times.All()
		Equal(t, "the last poll", polls[len(polls)-1].Round(10*time.Second), time.Minute)
	})
}

func TestImpatientCallersOpenOnePage(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, AskForVisit)
		callback, prompts := Approver(p, 3*time.Minute)
		s := Must(NewClient(n, callback, WithJar(n)).TokenSource(Token(p.Caveat())))
		for range 30 {
			_, err := s.Header(Within(t, 5*time.Second))
			ErrorIs(t, err, context.DeadlineExceeded)
			synctest.Wait()
		}
		mustHeader(t, s)
		Equal(t, "prompts", prompts.All(), []time.Duration{0})
		Equal(t, "inits", p.Inits.Count(), 1)
	})
}

func TestDischargeThatExpiredUnreadIsNotServed(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, ApproveAfter(10*time.Second, time.Minute))
		s := Must(NewClient(n).TokenSource(Token(p.Caveat())))
		_, err := s.Header(Within(t, time.Second))
		ErrorIs(t, err, context.DeadlineExceeded)
		time.Sleep(5 * time.Minute)
		mustHeader(t, s)
	})
}

func TestDischargeThatIsNotValidYetDisplacesNone(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, firstThen(AtOnce(time.Minute), func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
			server.RespondDischarge(w, r, Window(2*time.Second, time.Minute))
		}))
		s := Must(NewClient(n).TokenSource(Token(p.Caveat())))
		mustHeader(t, s)
		steadily(t, s, 500*time.Millisecond, 5*time.Minute)
		time.Sleep(time.Minute)
	})
}
