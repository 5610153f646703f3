package waiting_test

import (
	"testing"

	. "github.com/macfly-go/tp/gate/internal/waiting"
)

type step struct {
	event Event
	want  Action
}

func done(state State) Event { return Event{Result: Done, State: state} }

func left(e Event) Event {
	e.CallerLeft = true
	return e
}

var (
	ok, failed, missing = Event{Result: Done}, Event{Result: Failed}, Event{Result: NotFound}
	invalid, notStored  = Event{Result: Invalid}, Event{Result: NotStored}
	conflict, waitEnded = Event{Result: Conflict}, Event{Result: WaitEnded}
)

// asked goes on from a call that has just asked for a review.
func asked(more ...step) []step {
	return append([]step{{missing, Claim}, {ok, Ask}, {done(Open), Save}}, more...)
}

func TestCalls(t *testing.T) {
	for name, test := range map[string]struct {
		call  Call
		steps []step
	}{
		"approved in time":      {steps: asked(step{ok, Poll}, step{done(Approved), Save}, step{ok, Admit}, step{ok, Remove}, step{ok, Run})},
		"still open":            {steps: asked(step{ok, Poll}, step{waitEnded, AnswerWaiting})},
		"denied":                {steps: asked(step{ok, Poll}, step{done(Refused), Save}, step{ok, AnswerDenied})},
		"asks once":             {steps: asked(step{ok, Poll}, step{missing, Remove}, step{ok, Load}, step{missing, AnswerFailed})},
		"too slow to ask":       {steps: asked(step{conflict, Withdraw}, step{ok, Remove}, step{ok, Load}, step{done(Refused), AnswerDenied})},
		"the store is full":     {steps: asked(step{notStored, Withdraw}, step{ok, Remove}, step{ok, Load}, step{missing, AnswerFailed})},
		"confirms alone":        {Call{ConfirmsAlone: true}, asked(step{ok, AnswerWaiting})},
		"a span is kept":        {Call{Reusable: true}, []step{{done(Approved), Admit}, {ok, Run}}},
		"another call asks":     {steps: []step{{missing, Claim}, {conflict, Load}, {done(Asking), Pause}, {ok, Load}, {done(Asking), Pause}, {waitEnded, AnswerWaiting}}},
		"another call ran":      {steps: []step{{done(Open), Poll}, {done(Approved), Save}, {conflict, Admit}, {conflict, Remove}, {ok, AnswerUsed}}},
		"no longer valid":       {steps: []step{{done(Approved), Admit}, {invalid, Remove}, {ok, Load}, {missing, Claim}, {failed, AnswerFailed}}},
		"cannot be removed":     {steps: []step{{done(Open), Poll}, {missing, Remove}, {failed, AnswerFailed}}},
		"spent but not removed": {steps: []step{{done(Approved), Admit}, {ok, Remove}, {failed, Run}}},
		"not noted, not spent":  {steps: []step{{done(Open), Poll}, {done(Approved), Save}, {failed, AnswerFailed}}},
		"the third party fails": {steps: []step{{missing, Claim}, {ok, Ask}, {failed, Remove}, {ok, AnswerFailed}}},
		"an unknown state":      {steps: []step{{done("later"), AnswerFailed}}},
		"left, and noted":       {steps: []step{{done(Open), Poll}, {left(done(Approved)), Save}, {left(ok), AnswerFailed}}},
		"left once it is spent": {steps: []step{{done(Approved), Admit}, {ok, Remove}, {left(ok), AnswerFailed}}},
	} {
		for i, s := range test.steps {
			if got := test.call.Step(s.event); got != s.want || got.Ends() != (i == len(test.steps)-1) {
				t.Errorf("%s: step %d gave action %d, want %d", name, i, got, s.want)
			}
		}
	}
}

// TestEveryHistory tries each sequence of events, even those that cannot happen.
func TestEveryHistory(t *testing.T) {
	events := []Event{failed, missing, invalid, notStored, conflict, waitEnded, done(Asking), done(Open), done(Approved), done(Refused)}
	type history struct {
		call     Call
		last     Action
		admitted bool
		asks     int
	}
	seen := map[history]bool{}
	var explore func(history)
	explore = func(h history) {
		if seen[h] || h.last.Ends() {
			return
		}
		seen[h] = true
		for _, e := range events {
			for _, e.CallerLeft = range []bool{false, true} {
				next := h
				next.admitted = h.admitted || h.last == Admit && e.Result == Done
				if next.last = next.call.Step(e); next.last == Ask {
					next.asks++
				}
				switch {
				case next.last == Run && !next.admitted:
					t.Fatalf("runs unapproved after %+v and %+v", h, e)
				case (next.last == Run || next.last == Admit) && e.CallerLeft:
					t.Fatalf("goes on without its caller after %+v and %+v", h, e)
				case next.last == Admit && h.admitted, next.asks > 1:
					t.Fatalf("spends or asks twice after %+v and %+v", h, e)
				}
				explore(next)
			}
		}
	}
	explore(history{})
	explore(history{call: Call{Reusable: true, ConfirmsAlone: true}})
}
