// Package renew decides when to request a ticket's discharge. [Step] is a pure state machine: it gets the
// time and a random number as arguments.
//
// Any flow may notify a person. So after a flow that ends without a discharge there is a long cooldown,
// while a request that simply fails is retried soon.
package renew

import "time"

// A backoff is a wait that grows each time that it is needed in a row.
type backoff struct {
	first, limit time.Duration
	factor       time.Duration
}

// after returns the wait for the nth time in a row, counting from 0.
func (b backoff) after(n int) time.Duration {
	wait := b.first
	for ; n > 0 && wait < b.limit; n-- {
		wait *= b.factor
	}
	return min(wait, b.limit)
}

var (
	cooldown         = backoff{5 * time.Minute, 8 * time.Hour, 4}     // after a flow with no discharge
	failureBackoff   = backoff{time.Second, time.Minute, 2}           // after the second failure in a row
	rejectionBackoff = backoff{30 * time.Second, 15 * time.Minute, 2} // between renewals that a first party demands
)

const (
	maxRetryAfter = time.Hour
	minEarlyPause = 250 * time.Millisecond
	// A flow that was left open is assumed to have ended within this time, so that a caller who returns
	// days later does not start with a cooldown.
	longestFlow = time.Hour
)

// A State is what is remembered about one ticket. Times are by our clock.
type State struct {
	NeededUntil time.Time // until the last token with this ticket expires
	Live        Lease     // the discharge in the header
	Next        Lease     // one that has arrived and is not valid yet

	Running bool      // a request is under way
	Awaited bool      // a caller has waited for that request
	LeftAt  time.Time // when a flow was left open, if one is

	// No request starts before NextRequestAt, for any reason.
	NextRequestAt       time.Time
	Cooldowns, Failures int // since the last discharge

	StartedFlow           bool // the last discharge came from a flow
	Rejections            int  // since the last Accepted
	IgnoreRejectionsUntil time.Time
}

// A Kind is the kind of an event.
type Kind int

// Events from callers.
const (
	Call          Kind = iota // a caller wants the header
	Rejected                  // the first party wants a new discharge, perhaps for this ticket
	OtherRejected             // the first party wants a new discharge, probably for another ticket
	Accepted                  // the first party accepted a new discharge
)

// How a request ends. Each follows an Action with Ask.
const (
	Discharged    Kind = iota + Accepted + 1
	Failed             // init was refused or failed, or polls did for too long
	FlowEnded          // the flow was denied, expired or withdrawn
	CallersLeft        // every caller left
	PromptFailed       // the page could not be shown
	PromptSkipped      // the page was not shown, as nobody was waiting
)

// An Event is what happened.
type Event struct {
	Kind             Kind
	Flow             bool          // the request started a flow; after Failed or CallersLeft, it is still open
	DecidedEarlier   bool          // the flow had been decided while nobody was polling it
	OtherCauseLikely bool          // another token probably caused the rejection
	Window           Window        // of the discharge
	RetryAfter       time.Duration // as the third party asked
	Jitter           float64       // drawn evenly from [0, 1)
}

// An Action is what to do. The zero Action is to carry on with the header as it is.
type Action struct {
	Install  bool // put the discharge that came last in the header
	Ask      bool // start a request: resume the open flow, or else send init
	Wait     bool // the caller waits for the request
	Fail     bool // callers get the error of the last request
	Cooldown bool // a cooldown has begun
	Withdraw bool // give up the open flow
}

// New returns the state of a ticket, given the windows of its discharges in the
// header.
func New(needed, now time.Time, saved []Window, jitter float64) State {
	s := State{NeededUntil: needed}
	for _, w := range saved {
		if w.live(now) && w.NotAfter.After(s.Live.Until) {
			s.Live = lease(w.NotAfter, w.length(), jitter)
		}
	}
	return s
}

// Step returns the state after an event, and what to do about it.
func Step(s State, now time.Time, e Event) (State, Action) {
	var a Action
	switch e.Kind {
	case Call:
		a = s.call(now)
	case Rejected:
		a = s.rejected(now, e)
	case OtherRejected:
		if !now.Before(s.IgnoreRejectionsUntil) {
			s.IgnoreRejectionsUntil = now.Add(rejectionBackoff.first)
		}
	case Accepted:
		// A discharge from a flow does not reset the backoff. Otherwise one first-party replica
		// that keeps rejecting discharges would prompt a person on every request.
		if !s.StartedFlow {
			s.Rejections, s.IgnoreRejectionsUntil = 0, time.Time{}
		}
	default:
		a = s.finishRequest(now, e)
	}
	return s, a
}

// Usable reports whether the header has a live discharge.
func (s State) Usable(now time.Time) bool { return now.Before(s.Live.Until) }

// Blocked reports whether a caller would get the last error at once.
func (s State) Blocked(now time.Time) bool {
	return !s.Usable(now) && !now.Before(s.Next.Until) && !s.mayAsk(now)
}

// Failing reports whether there is no live discharge, and the last request failed.
func (s State) Failing(now time.Time) bool { return !s.Usable(now) && s.Failures+s.Cooldowns > 0 }

// Due reports whether the discharge is near or past its end, and can be renewed.
func (s State) Due(now time.Time) bool { return !now.Before(s.Live.Renew) && s.mayAsk(now) }

// IdleUntil returns the time before which a Call needs no action.
func (s State) IdleUntil() time.Time {
	switch {
	case s.hasNext():
		return s.Next.From
	case s.Running || !s.Live.Until.Before(s.NeededUntil):
		return s.Live.Until
	}
	return earlier(later(s.Live.Renew, s.NextRequestAt), s.Live.Until)
}

func (s State) mayAsk(now time.Time) bool { return s.Running || !now.Before(s.NextRequestAt) }
func (s State) hasNext() bool             { return !s.Next.Until.IsZero() }

func (s *State) call(now time.Time) (a Action) {
	if now.After(s.NeededUntil) {
		return a
	}
	if s.hasNext() && !now.Before(s.Next.From) {
		s.Live, s.Next, a.Install = s.Next, Lease{}, true
	}
	switch {
	case now.Before(s.IdleUntil()):
	case s.Usable(now):
		s.Running, a.Ask = true, true
	case s.mayAsk(now):
		a.Ask, a.Wait = s.join(), true
	default:
		a.Fail = true
	}
	return a
}

func (s *State) rejected(now time.Time, e Event) Action {
	switch {
	case now.After(s.NeededUntil) || !s.Usable(now) || !s.mayAsk(now):
		return Action{}
	case s.hasNext():
		s.Live, s.Next = s.Next, Lease{}
		return Action{Install: true}
	case s.Awaited || !s.LeftAt.IsZero(): // joining a request or an open flow prompts nobody again
	case now.Before(s.IgnoreRejectionsUntil):
		return Action{}
	case e.OtherCauseLikely && s.StartedFlow:
		s.IgnoreRejectionsUntil = now.Add(cooldown.after(s.Rejections))
		s.Rejections++
	default:
		s.IgnoreRejectionsUntil = now.Add(rejectionBackoff.after(s.Rejections))
		s.Rejections++
	}
	return Action{Ask: s.join(), Wait: true}
}

// join notes that a caller waits, and reports whether a request must start.
func (s *State) join() (start bool) {
	start = !s.Running
	s.Running, s.Awaited = true, true
	return start
}

// finishRequest updates the state when a request ends.
func (s *State) finishRequest(now time.Time, e Event) (a Action) {
	awaited, leftAt := s.Awaited, s.LeftAt
	s.Running, s.Awaited, s.LeftAt = false, false, time.Time{}
	endedAt := now
	if e.DecidedEarlier {
		endedAt = earlier(now, leftAt.Add(longestFlow))
	}
	switch w := e.Window; {
	case e.Kind == Discharged && e.DecidedEarlier && w.endedBetween(leftAt, now):
		s.stopEarlyRenewal(now) // it was approved, but too long ago: the next caller asks again
	case e.Kind == Discharged && w.plausible(now):
		return s.discharged(now, e, awaited)
	case e.Kind == PromptSkipped:
		s.stopEarlyRenewal(now)
		a.Withdraw = true
	case e.Kind == CallersLeft:
		s.leaveOpen(now, e)
	case e.Kind == Failed, e.Kind == Discharged && !e.Flow, e.Kind == PromptFailed && s.Failures+s.Cooldowns == 0:
		s.leaveOpen(now, e)
		s.failed(now, e)
		a.Fail = true
	default: // a flow ended without a usable discharge
		s.stopEarlyRenewal(now)
		s.NextRequestAt = endedAt.Add(cooldown.after(s.Cooldowns))
		s.Cooldowns++
		a.Cooldown = now.Before(s.NextRequestAt)
		a.Fail, a.Withdraw = a.Cooldown, e.Kind == PromptFailed
	}
	if e.RetryAfter > 0 {
		s.NextRequestAt = later(s.NextRequestAt, now.Add(min(e.RetryAfter, maxRetryAfter)))
	}
	return a
}

func (s *State) discharged(now time.Time, e Event, awaited bool) Action {
	l := e.Window.lease(now, e.Jitter)
	if e.Flow && !awaited && !l.Until.After(s.Live.Until) {
		l.Renew = l.Until // renewing early gained no time, so do not try it again
	}
	s.Cooldowns, s.Failures, s.StartedFlow = 0, 0, e.Flow
	if !awaited && s.Usable(now) && now.Before(l.From) { // it must not displace one that is valid
		l.From = earlier(l.From, s.Live.Until)
		s.Next = l
		return Action{}
	}
	s.Live = l
	return Action{Install: true}
}

func (s *State) failed(now time.Time, e Event) {
	jittered := func(d time.Duration) time.Duration { return d - scale(d/6, e.Jitter) }
	if s.Usable(now) && e.Kind != PromptFailed {
		if !now.Before(s.Live.Renew) {
			s.Live.Renew = now.Add(max(jittered(s.Live.Until.Sub(now)/2), minEarlyPause))
		}
		return
	}
	if s.Failures > 0 {
		s.NextRequestAt = now.Add(jittered(failureBackoff.after(s.Failures - 1)))
	}
	s.Failures++
}

func (s *State) leaveOpen(now time.Time, e Event) {
	if e.Flow {
		s.LeftAt = now
	}
}

// stopEarlyRenewal prevents another background renewal of the live discharge.
func (s *State) stopEarlyRenewal(now time.Time) {
	if !now.Before(s.Live.Renew) {
		s.Live.Renew = s.Live.Until
	}
}
