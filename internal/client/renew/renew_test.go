package renew_test

import (
	"testing"
	"time"

	"github.com/macfly-go/tp/internal/client/renew"
)

const (
	sec    = time.Second
	minute = time.Minute
	hour   = time.Hour
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func window(from, to time.Duration) renew.Window {
	return renew.Window{NotBefore: epoch.Add(from), NotAfter: epoch.Add(to), SkewKnown: true}
}

// A step is an event at a time, and the action that must follow.
type step struct {
	at    time.Duration
	event renew.Event
	want  renew.Action
}

var (
	serve    = renew.Action{}
	refresh  = renew.Action{Ask: true}
	ask      = renew.Action{Ask: true, Wait: true}
	join     = renew.Action{Wait: true}
	fail     = renew.Action{Fail: true}
	cooldown = renew.Action{Fail: true, Cooldown: true}
	install  = renew.Action{Install: true}

	call         = renew.Event{Kind: renew.Call}
	rejected     = renew.Event{Kind: renew.Rejected}
	accepted     = renew.Event{Kind: renew.Accepted}
	failed       = renew.Event{Kind: renew.Failed}
	ended        = renew.Event{Kind: renew.FlowEnded, Flow: true}
	endedIdle    = renew.Event{Kind: renew.FlowEnded, Flow: true, DecidedEarlier: true}
	left         = renew.Event{Kind: renew.CallersLeft, Flow: true}
	promptFailed = renew.Event{Kind: renew.PromptFailed, Flow: true}
)

func got(from, to time.Duration) renew.Event {
	return renew.Event{Kind: renew.Discharged, Window: window(from, to)}
}

func approved(from, to time.Duration) renew.Event {
	return renew.Event{Kind: renew.Discharged, Window: window(from, to), Flow: true}
}

func with(e renew.Event, change func(*renew.Event)) renew.Event {
	change(&e)
	return e
}

// series returns the steps by which each request ends alike, and the next comes
// after the next of the waits and not a moment sooner.
func series(end renew.Event, want renew.Action, waits ...time.Duration) []step {
	steps, now := []step{{0, call, ask}}, time.Duration(0)
	for _, wait := range waits {
		if steps = append(steps, step{now, end, want}); wait > 0 {
			steps = append(steps, step{now + wait - 1, call, fail})
		}
		now += wait
		steps = append(steps, step{now, call, ask})
	}
	return steps
}

func TestStep(t *testing.T) {
	anHour, aDay := []renew.Window{window(0, hour)}, []renew.Window{window(0, 24*hour)}
	busy := func(d time.Duration) renew.Event { return renew.Event{Kind: renew.Failed, RetryAfter: d} }
	for name, c := range map[string]struct {
		saved []renew.Window
		steps []step
	}{
		"callers share a request": {nil, []step{{0, call, ask}, {1, call, join}, {sec, got(0, hour), install}, {sec, call, serve}}},
		"the last third":          {nil, []step{{0, call, ask}, {0, got(0, 9*minute), install}, {6*minute - 1, call, serve}, {6 * minute, call, refresh}, {7 * minute, call, serve}, {9 * minute, call, join}}},
		"15 minutes at most":      {anHour, []step{{45*minute - 1, call, serve}, {45 * minute, call, refresh}}},
		"chance":                  {nil, []step{{0, call, ask}, {0, with(got(0, hour), func(e *renew.Event) { e.Jitter = 0.5 }), install}, {48 * minute, call, serve}, {49 * minute, call, refresh}}},
		"saved, near its end":     {[]renew.Window{window(-55*minute, 5*minute)}, []step{{0, call, refresh}}},
		"saved, starts soon":      {[]renew.Window{window(5*minute, hour)}, []step{{0, call, serve}}},
		"saved, starts later":     {[]renew.Window{window(5*minute+sec, hour)}, []step{{0, call, ask}}},
		"saved, never valid":      {[]renew.Window{window(2*minute, minute)}, []step{{0, call, ask}}},
		"saved, several":          {[]renew.Window{window(0, hour), window(24*hour, 25*hour), window(0, minute)}, []step{{44 * minute, call, serve}, {hour, call, ask}}},
		"it outlives the token":   {[]renew.Window{window(0, 100*hour)}, []step{{100*hour - 1, call, serve}, {101 * hour, call, serve}, {101 * hour, rejected, serve}}},

		"cooldowns":             {nil, series(ended, cooldown, 5*minute, 20*minute, 80*minute, 320*minute, 8*hour, 8*hour)},
		"pauses":                {nil, series(failed, fail, 0, sec, 2*sec, 4*sec, 8*sec, 16*sec, 32*sec, minute, minute)},
		"pauses have jitter":    {nil, series(with(failed, func(e *renew.Event) { e.Jitter = 0.6 }), fail, 0, sec-99999999)},
		"Retry-After":           {nil, series(busy(10*minute), fail, 10*minute, 10*minute)},
		"an hour at most":       {nil, series(busy(48*hour), fail, hour)},
		"never valid":           {nil, series(got(hour, 0), fail, 0, sec, 2*sec)},
		"starts tomorrow":       {nil, series(got(24*hour, 25*hour), fail, 0, sec, 2*sec)},
		"approved, never valid": {nil, series(approved(hour, 0), cooldown, 5*minute, 20*minute)},
		"a discharge ends the series": {nil, []step{{0, call, ask}, {0, ended, cooldown}, {5 * minute, call, ask}, {5 * minute, approved(0, 6*minute), install},
			{6 * minute, call, ask}, {6 * minute, ended, cooldown}, {11 * minute, call, ask}}},
		"a failure does not": {nil, []step{{0, call, ask}, {0, ended, cooldown}, {5 * minute, call, ask}, {5 * minute, failed, fail},
			{5 * minute, call, ask}, {5 * minute, ended, cooldown}, {24 * minute, call, fail}}},

		"denied after callers left": {nil, []step{{0, call, ask}, {sec, left, serve}, {30 * minute, call, ask}, {30 * minute, endedIdle, cooldown}, {34 * minute, call, fail}}},
		"ended long ago":            {nil, []step{{0, call, ask}, {sec, left, serve}, {9 * hour, call, ask}, {9 * hour, endedIdle, serve}, {9 * hour, call, ask}, {9 * hour, ended, cooldown}, {9*hour + 19*minute, call, fail}}},
		"approved, and expired unread": {nil, []step{{0, call, ask}, {sec, left, serve}, {9 * minute, call, ask},
			{9 * minute, with(approved(minute, 2*minute), func(e *renew.Event) { e.DecidedEarlier = true }), serve}, {9 * minute, call, ask}}},
		"a page that cannot be shown": {nil, []step{{0, call, ask}, {0, promptFailed, fail}, {0, call, ask}, {0, promptFailed, renew.Action{Fail: true, Cooldown: true, Withdraw: true}}, {4 * minute, call, fail}}},

		"an early failure":    {anHour, []step{{50 * minute, call, refresh}, {50 * minute, failed, fail}, {55*minute - 1, call, serve}, {55 * minute, call, refresh}}},
		"an early 429":        {anHour, []step{{50 * minute, call, refresh}, {50 * minute, busy(hour), fail}, {59 * minute, call, serve}, {59 * minute, rejected, serve}, {hour, call, fail}}},
		"one early flow":      {anHour, []step{{45 * minute, call, refresh}, {46 * minute, ended, cooldown}, {hour - 1, call, serve}, {hour, call, ask}}},
		"no early page":       {anHour, []step{{45 * minute, call, refresh}, {45 * minute, renew.Event{Kind: renew.PromptSkipped, Flow: true}, renew.Action{Withdraw: true}}, {hour - 1, call, serve}, {hour, call, ask}}},
		"no gain from early":  {anHour, []step{{45 * minute, call, refresh}, {46 * minute, approved(0, hour), install}, {hour - 1, call, serve}}},
		"not valid yet":       {anHour, []step{{45 * minute, call, refresh}, {45 * minute, got(47*minute, 2*hour), serve}, {47*minute - 1, call, serve}, {47 * minute, call, install}}},
		"the old is rejected": {anHour, []step{{45 * minute, call, refresh}, {45 * minute, got(47*minute, 2*hour), serve}, {46 * minute, rejected, install}}},

		"doubts slow down": {aDay, []step{{0, rejected, ask}, {0, rejected, join}, {0, call, serve}, {0, got(0, 24*hour), install}, {30*sec - 1, rejected, serve},
			{30 * sec, rejected, ask}, {30 * sec, got(0, 24*hour), install}, {90*sec - 1, rejected, serve}, {90 * sec, rejected, ask}}},
		"accepted":               {aDay, []step{{0, rejected, ask}, {0, got(0, 24*hour), install}, {0, accepted, serve}, {0, rejected, ask}}},
		"accepted after a flow":  {aDay, []step{{0, rejected, ask}, {0, approved(0, 24*hour), install}, {0, accepted, serve}, {29 * sec, rejected, serve}}},
		"rejected in a cooldown": {aDay, []step{{0, rejected, ask}, {0, ended, cooldown}, {0, call, serve}, {4 * minute, rejected, serve}, {5 * minute, rejected, ask}}},
		"rejected, then left":    {aDay, []step{{0, rejected, ask}, {sec, left, serve}, {2 * sec, call, serve}, {2 * sec, rejected, ask}}},
		"another is rejected":    {aDay, []step{{0, renew.Event{Kind: renew.OtherRejected}, serve}, {29 * sec, rejected, serve}, {30 * sec, rejected, ask}}},
	} {
		t.Run(name, func(t *testing.T) {
			s := renew.New(epoch.Add(100*hour), epoch, c.saved, 0)
			for i, step := range c.steps {
				var a renew.Action
				if s, a = renew.Step(s, epoch.Add(step.at), step.event); a != step.want {
					t.Fatalf("step %d, at %v: got %+v, want %+v", i+1, step.at, a, step.want)
				}
			}
		})
	}
}
