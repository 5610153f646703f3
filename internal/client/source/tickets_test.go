package source_test

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// These tests are about several tickets, or several tokens, in one header.

const elsewhere = "https://b.example.test"

func TestAnotherTokensFaultAsksOnlyAsOftenAsCooldownsAllow(t *testing.T) {
	for name, ignored := range map[string][]string{"refused": nil, "ignored": {elsewhere}} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			n.Handle(FirstParty, Guarded(NewFirstParty(), Respond(200, "")).ServeHTTP)
			good, other := ServeTP(n, Location, AskForVisit), ServeTP(n, elsewhere, Refuse)
			callback, prompts := Approver(good, time.Second/4)
			header := Header(Token(new(resset.ActionWrite), good.Caveat()), Token(other.Caveat()))
			c := through(n, Must(NewClient(n, callback, tp.WithIgnoredThirdParties(ignored...)).TokenSource(header)))
			for range 40 {
				Equal(t, "status", get(c, FirstParty), 401)
				time.Sleep(time.Minute)
			}
			Equal(t, "pages: the first, and doubts at 0, 5 and 25 minutes", prompts.Count(), 4)
		})
	}
}

func TestApprovalIsCollectedAfterTheRequestHasGoneAhead(t *testing.T) {
	for _, init := range []time.Duration{0, 3 * time.Second} {
		Bubble(t, func(t *testing.T, n *Network) {
			n.Handle(FirstParty, Respond(200, ""))
			p := ServeTP(n, Location, slowly(init, AskForVisit))
			callback, prompts := Approver(p, 10*time.Second)
			s := Must(NewClient(n, callback).TokenSource(Header(Token(p.Caveat()), Token())))
			get(through(n, s), FirstParty)
			time.Sleep(30 * time.Minute)
			Equal(t, "tokens and pages", []int{len(TokensOf(mustHeader(t, s))), prompts.Count()}, []int{3, 1})
		})
	}
	Subtest(t, "for an hour at most", func(t *testing.T, n *Network) {
		n.Handle(FirstParty, Respond(200, ""))
		p := NewPeer()
		p.Serve(n, Undecided)
		get(apiClient(n, Header(p.Token, Token())), FirstParty)
		time.Sleep(2 * time.Hour)
		Equal(t, "the last poll", p.Times.All()[p.Times.Count()-1].Round(time.Minute), time.Hour)
	})
}

func TestAPageThatCannotHelpIsNotShown(t *testing.T) {
	for cause, life := range map[string]time.Duration{"denied": time.Hour, "has expired": 30 * time.Second} {
		Subtest(t, cause, func(t *testing.T, n *Network) {
			first, second := ServeTP(n, Location, AskForVisit), ServeTP(n, elsewhere, slowly(time.Second, AskForVisit))
			act := denyAfter(first, time.Minute)
			if cause != "denied" {
				act = func(url string) { time.AfterFunc(time.Minute, func() { Check(first.Approve(url)) }) }
			}
			callback, shown := pages(act)
			withdrawn, start := Withdrawals(second), time.Now()
			_, err := Must(NewClient(n, callback).TokenSource(Token(Window(0, life), first.Caveat(), second.Caveat()))).Header(t.Context())
			ErrorHas(t, err, cause)
			Equal(t, "wait", time.Since(start), time.Minute)
			synctest.Wait()
			Equal(t, "pages and withdrawals", []int{shown.Count(), withdrawn.Count()}, []int{1, 1})
		})
	}
}

func TestAThirdPartyThatRefusedGoesFirst(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		mended := time.Now().Add(time.Hour)
		no := ServeTP(n, Location, func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
			if time.Now().Before(mended) {
				Refuse(server, w, r)
			} else {
				AtOnce(time.Hour)(server, w, r)
			}
		})
		yes := ServeTP(n, elsewhere, ApproveAfter(time.Second, 5*time.Minute))
		s := Must(NewClient(n).TokenSource(Token(no.Caveat(), yes.Caveat())))
		ErrorHas(t, keepCalling(t, s, time.Hour, 5*time.Second, time.Hour-time.Minute), "refused")
		Equal(t, "the other's flows", yes.Inits.Count(), 1)
		time.Sleep(2 * time.Minute)
		mustHeader(t, s)
	})
}

func TestAnExpiredTokenMakesNoTicketWorthAsking(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		no, yes := ServeTP(n, Location, Refuse), ServeTP(n, elsewhere, ApproveAfter(time.Second, 10*time.Second))
		shared := yes.Caveat()
		s := Must(NewClient(n).TokenSource(Header(Token(Window(-2*time.Hour, -time.Hour), shared), Token(no.Caveat(), shared))))
		ErrorHas(t, keepCalling(t, s, time.Hour, 5*time.Second, 4*time.Minute), "refused")
		Equal(t, "flows", yes.Inits.Count(), 1)
	})
}

func TestDischargesThatNeverOverlapAreAnError(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		a, b := ServeTP(n, Location, ApproveAfter(2*time.Minute, time.Minute)), ServeTP(n, elsewhere, ApproveAfter(5*time.Minute, time.Minute))
		_, err := Must(NewClient(n).TokenSource(Token(a.Caveat(), b.Caveat()))).Header(Within(t, time.Hour))
		ErrorHas(t, err, "another has expired")
		Equal(t, "flows", a.Inits.Count()+b.Inits.Count(), 3)
	})
}

func TestACallerWhoHasLeftAsksNobody(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, askApprover)
		s := Must(NewClient(n).TokenSource(p.Tokens(2)))
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		for range 200 {
			_, err := s.Header(ctx)
			ErrorIs(t, err, context.Canceled)
			synctest.Wait()
		}
		Equal(t, "flows", p.Inits.Count(), 0)
	})
}

func TestFlowsLeftOpenKeepTheirPlaceInTheQueue(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, firstThen(AtOnce(time.Minute), askApprover))
		s := Must(NewClient(n, WithJar(n)).TokenSource(p.Tokens(2)))
		for range 2 { // by the second, the first ticket's discharge has expired
			header, _ := s.Header(Within(t, time.Second))
			Equal(t, "discharges", strings.Count(header, ","), 2)
			time.Sleep(2 * time.Minute)
		}
		Equal(t, "inits", p.Inits.Count(), 2)
	})
}

func TestAFlowLeftBehindHoldsUpNoRefresh(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		n.Handle(FirstParty, Guarded(NewFirstParty(), Respond(200, "")).ServeHTTP)
		p := ServeTP(n, Location, firstThen(askApprover, AtOnce(5*time.Minute)))
		inUse := p.Caveat()
		header := Header(Token(inUse), Token(p.Caveat()), Discharge(Key, inUse, Window(0, 5*time.Minute)))
		c := through(n, Must(NewClient(n, WithJar(n)).TokenSource(header)))
		for range 100 {
			start := time.Now()
			Equal(t, "status, and no long wait", []any{get(c, FirstParty), time.Since(start) <= time.Second}, []any{200, true})
			time.Sleep(10 * time.Second)
		}
	})
}

func TestAQueuedTicketAsksNobodyInVain(t *testing.T) {
	Subtest(t, "after its caller has gone ahead", func(t *testing.T, n *Network) {
		n.Handle(FirstParty, Respond(200, ""))
		p := ServeTP(n, Location, askApprover)
		get(through(n, Must(NewClient(n, WithJar(n)).TokenSource(p.Tokens(4)+","+Token()))), FirstParty)
		time.Sleep(2 * time.Hour)
		Equal(t, "flows", p.Inits.Count(), 1)
	})
	Subtest(t, "after its token was refused", func(t *testing.T, n *Network) {
		p, no := ServeTP(n, Location, ApproveAfter(time.Minute, time.Hour)), ServeTP(n, elsewhere, Refuse)
		_, err := Must(NewClient(n, WithJar(n)).TokenSource(Header(Token(p.Caveat()), Token(p.Caveat(), no.Caveat())))).Header(t.Context())
		ErrorHas(t, err, "refused")
		Equal(t, "flows", p.Inits.Count(), 1)
	})
}

// downWhile fails as long as the flag is set.
func downWhile(down *atomic.Bool, then InitFunc) InitFunc {
	down.Store(true)
	return func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
		if down.Load() {
			server.RespondError(w, r, 500, "down")
		} else {
			then(server, w, r)
		}
	}
}

func TestAnApprovalIsCollectedWhileASiblingFails(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		var down atomic.Bool
		a, b := ServeTP(n, Location, downWhile(&down, AtOnce(time.Hour))), ServeTP(n, elsewhere, ApproveAfter(30*time.Second, time.Hour))
		s := Must(NewClient(n).TokenSource(Token(a.Caveat(), b.Caveat())))
		ErrorHas(t, keepCalling(t, s, 5*time.Second, 10*time.Second, 20*time.Minute), "down")
		down.Store(false)
		NoError(t, keepCalling(t, s, 5*time.Second, 10*time.Second, 2*time.Minute))
		Equal(t, "flows", b.Inits.Count(), 1)
	})
}

func TestGoingFirstCostsNoRound(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		var down atomic.Bool
		a, b := ServeTP(n, Location, downWhile(&down, AtOnce(time.Minute))), ServeTP(n, elsewhere, ApproveAfter(2*time.Minute, time.Hour))
		s := Must(NewClient(n).TokenSource(Token(a.Caveat(), b.Caveat())))
		_, err := s.Header(t.Context())
		ErrorHas(t, err, "down")
		down.Store(false)
		time.Sleep(2 * time.Hour)
		mustHeader(t, s)
	})
}

func TestATicketThatWasDeniedGoesFirstAfterItsCooldown(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		no, yes := ServeTP(n, Location, AskForVisit), ServeTP(n, elsewhere, ApproveAfter(time.Second, time.Minute))
		callback, shown := pages(denyAfter(no, time.Second))
		s := Must(NewClient(n, callback).TokenSource(Token(no.Caveat(), yes.Caveat())))
		ErrorHas(t, keepCalling(t, s, time.Hour, time.Second, time.Hour), "denied")
		Equal(t, "pages, and the other's flows", []int{shown.Count(), yes.Inits.Count()}, []int{3, 1})
	})
}

func TestASharedTicketIsAskedForTheTokenThatCanUseIt(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		no, yes := ServeTP(n, Location, Refuse), ServeTP(n, elsewhere, AtOnce(time.Minute))
		shared := yes.Caveat()
		s := Must(NewClient(n).TokenSource(Header(Token(shared), Token(no.Caveat(), shared))))
		for range 3 {
			_, err := s.Header(t.Context())
			ErrorHas(t, err, "refused")
			time.Sleep(2 * time.Minute)
		}
		Equal(t, "the shared ticket's inits", yes.Inits.Count(), 3)
	})
}
