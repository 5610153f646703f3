package renew_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/macfly-go/tp/internal/client/renew"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A mood is how a simulated third party, and the person behind it, behave for a while.
type mood int

const (
	immediate mood = iota
	approving
	denying
	silent
	down
	busy
	broken
	moods
)

const flowLife = 15 * minute

// A flow is a request put to the person.
type flow struct {
	page, shown, approves bool
	endsAt                time.Time
	leftAt                time.Time
}

// A world is one ticket's callers and third party. Its books, against which the
// machine is judged, are kept by the documented table and never read the State.
type world struct {
	t     *testing.T
	rand  *rand.Rand
	now   time.Time
	state renew.State

	skew, life time.Duration
	mood       mood
	pages      bool

	running, unread bool
	answer          *renew.Event // to an init request, due at answerAt
	answerAt        time.Time
	flow            *flow
	waitsUntil      time.Time // when the last caller leaves

	validUntil, arriving    time.Time // of the discharge in the header, and the last to come
	cooldownUntil, askAfter time.Time
	pauseUntil, doubtAt     time.Time
	cooldowns, earlyFlows   int
	tookFlow, lateFlow      bool
	margin                  time.Duration // the last third of the life that the discharge had on arrival

	seen map[string]int
}

func (w *world) between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.rand.Int64N(int64(most-least)+1))
}

func (w *world) require(ok bool, rule string) {
	if w.seen[rule]++; !ok {
		w.t.Fatalf("after %v: broke the rule: %s\nstate: %+v", w.now.Sub(epoch), rule, w.state)
	}
}

func (w *world) valid() bool  { return w.now.Before(w.validUntil) }
func (w *world) waited() bool { return w.now.Before(w.waitsUntil) }

func (w *world) step(e renew.Event) (a renew.Action) {
	e.Jitter = w.rand.Float64()
	if w.state, a = renew.Step(w.state, w.now, e); a.Install {
		w.validUntil, w.earlyFlows, w.lateFlow = w.arriving, 0, false
		w.margin = min(w.arriving.Sub(w.now)/3, 15*minute)
	}
	if a.Withdraw {
		w.flow = nil
	}
	return a
}

// caller asks for a header, or reports that the first party wants a new one.
func (w *world) caller(kind renew.Kind, patience time.Duration) {
	wasRunning := w.running
	a := w.step(renew.Event{Kind: kind})
	if kind == renew.Call {
		held := w.now.Before(w.cooldownUntil) || w.now.Before(w.askAfter) || w.now.Before(w.pauseUntil)
		w.require(w.valid() == (!a.Wait && !a.Fail), "a call is served at once just if the discharge is valid")
		w.require(!a.Fail || held, "a call fails only in a cooldown, a Retry-After or a minute's pause")
		if w.valid() && !wasRunning && !held && !w.lateFlow && w.validUntil.Sub(w.now) < w.margin/2 {
			w.require(a.Ask || w.pauseUntil.After(w.validUntil.Add(-16*minute)), "a refresh starts by the middle of the last third")
		}
		if a.Ask && w.valid() {
			w.require(w.validUntil.Sub(w.now) <= w.margin+sec, "no refresh starts before the last third")
		}
	}
	if a.Wait {
		w.require(a.Ask || wasRunning, "a caller waits only for a request")
		if until := w.now.Add(patience); until.After(w.waitsUntil) {
			w.waitsUntil = until
		}
	}
	if !a.Ask {
		return
	}
	w.require(!wasRunning, "one request at a time")
	w.running, w.unread = true, w.flow != nil && !w.now.Before(w.flow.endsAt)
	if w.flow == nil {
		w.require(!w.now.Before(w.cooldownUntil), "no request in a cooldown")
		w.require(!w.now.Before(w.askAfter), "no request before Retry-After")
		if kind == renew.Rejected {
			w.require(!w.now.Before(w.doubtAt), "a first party cannot have a person asked twice in 30 s")
			w.doubtAt = w.now.Add(30 * sec)
		}
		w.init(!a.Wait)
	}
}

func (w *world) discharge(at time.Time) renew.Event {
	theirs := at.Add(w.skew)
	return renew.Event{Kind: renew.Discharged, Window: renew.Window{NotBefore: theirs, NotAfter: theirs.Add(w.life), Skew: w.skew, SkewKnown: true}}
}

func (w *world) init(early bool) {
	w.answerAt = w.now.Add(w.between(0, 2*sec))
	e := renew.Event{Kind: renew.Failed}
	switch w.mood {
	case immediate:
		e = w.discharge(w.answerAt)
	case busy:
		e.RetryAfter = w.between(sec, 2*hour)
	case broken:
		e = w.discharge(w.answerAt)
		e.Window.NotAfter = e.Window.NotBefore.Add(-sec)
	case down:
	default:
		w.flow = &flow{page: w.pages, approves: w.mood == approving, endsAt: w.answerAt.Add(w.between(sec, 10*minute))}
		if w.mood == silent {
			w.flow.endsAt = w.answerAt.Add(flowLife)
		}
		if early {
			w.earlyFlows++
			w.require(w.earlyFlows == 1, "a refresh that nobody waits for starts one flow at most")
		}
		return
	}
	w.answer = &e
}

// progress ends the request that is under way, if its time has come.
func (w *world) progress() {
	f := w.flow
	if !w.running || w.now.Before(w.answerAt) {
		return
	}
	var e renew.Event
	switch {
	case w.answer != nil:
		e, w.answer = *w.answer, nil
	case !w.now.Before(f.endsAt):
		if e = (renew.Event{Kind: renew.FlowEnded}); f.approves {
			e = w.discharge(f.endsAt)
		}
		e.Flow, e.DecidedEarlier, w.flow = true, w.unread, nil
	case w.waited():
		f.shown = true
		return
	case !w.valid() || w.waitsUntil.After(w.answerAt) && w.earlyFlows == 0:
		e, f.leftAt = renew.Event{Kind: renew.CallersLeft, Flow: true}, w.now
	case f.page && !f.shown:
		e = renew.Event{Kind: renew.PromptSkipped, Flow: true}
	default:
		return
	}
	w.record(e, f)
	w.running, w.waitsUntil = false, time.Time{}
	a := w.step(e)
	if e.Kind == renew.Discharged && e.Window.NotAfter.After(w.now.Add(w.skew)) && e.Window.NotAfter.After(e.Window.NotBefore) {
		w.require(a.Install, "a valid discharge goes in the header")
	} else {
		w.require(!a.Install, "no other does")
	}
}

// record keeps the books for the end of a request.
func (w *world) record(e renew.Event, f *flow) {
	switch end := e.Window.NotAfter.Add(-w.skew); {
	case e.Kind == renew.FlowEnded:
		from := w.now
		if limit := f.leftAt.Add(hour); e.DecidedEarlier && limit.Before(from) {
			from = limit
		}
		table := []time.Duration{5 * minute, 20 * minute, 80 * minute, 320 * minute, 8 * hour}
		w.cooldownUntil = from.Add(table[min(w.cooldowns, 4)])
		w.seen[fmt.Sprint("cooldown ", min(w.cooldowns, 4))]++
		w.cooldowns++
	case e.Kind == renew.Failed, e.Kind == renew.Discharged && !e.Window.NotAfter.After(e.Window.NotBefore):
		w.pauseUntil, w.askAfter = w.now.Add(minute), w.now.Add(min(e.RetryAfter, hour))
	case e.Kind == renew.Discharged && end.After(w.now):
		w.arriving, w.cooldowns, w.tookFlow = end, 0, e.Flow
	}
	if e.Flow && e.Kind != renew.CallersLeft && w.valid() && w.validUntil.Sub(w.now) <= 15*minute {
		w.lateFlow = true // whoever started it, it may have been the refresh's
	}
}

func TestSimulatedDays(t *testing.T) {
	seen := map[string]int{}
	for seed := range uint64(60) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := &world{t: t, rand: rand.New(rand.NewPCG(seed, 0)), now: epoch, seen: seen}
			w.state = renew.New(epoch.Add(1000*hour), epoch, nil, 0)
			w.skew = []time.Duration{0, -24 * hour, 7 * minute, 24 * hour}[w.rand.IntN(4)]
			w.life = []time.Duration{3 * minute, 20 * minute, hour, 12 * hour}[w.rand.IntN(4)]
			w.pages = w.rand.IntN(2) == 0
			var gap, patience time.Duration
			for moodEnds, nextCall := epoch, epoch; w.now.Before(epoch.Add(5 * 24 * hour)); {
				if !w.now.Before(moodEnds) {
					w.mood, moodEnds = mood(w.rand.IntN(int(moods))), w.now.Add(w.between(minute, 12*hour))
					gap = []time.Duration{20 * sec, 3 * minute, 3 * hour}[w.rand.IntN(3)]
					patience = []time.Duration{100 * time.Millisecond, minute, hour}[w.rand.IntN(3)]
				}
				if !w.now.Before(nextCall) {
					nextCall = w.now.Add(w.between(0, 2*gap))
					if w.caller(renew.Call, patience); w.valid() && w.rand.IntN(20) == 0 {
						w.caller(renew.Rejected, patience)
					}
					if w.rand.IntN(5) == 0 {
						if w.step(renew.Event{Kind: renew.Accepted}); !w.tookFlow {
							w.doubtAt = time.Time{}
						}
					}
				}
				if w.progress(); w.running {
					w.now = w.now.Add(w.between(sec/2, 5*sec))
				} else {
					w.now = nextCall
				}
			}
		})
	}
	// A rule that never came up would hold of any machine.
	Equal(t, "rules and cooldowns that came up", len(seen), 17)
	for rule, count := range seen {
		if count < 20 {
			t.Errorf("only %d times: %s", count, rule)
		}
	}
}
