package renew

import "time"

const (
	maxMargin = 15 * time.Minute
	// A discharge that starts later than maxLead from now is not a live one.
	maxLead = 5 * time.Minute
	// A third party's clock is known to no better than clockError.
	clockError = 3 * time.Second

	// A new discharge is used for at least minUse. If it already looks expired, a clock is wrong, and it
	// is used for the length of its window, up to maxGuessedUse.
	minUse        = 500 * time.Millisecond
	maxGuessedUse = 5 * time.Minute
)

// A Lease says when to use and renew one discharge, by our clock.
type Lease struct {
	From  time.Time // when it becomes valid
	Renew time.Time // when a call starts a refresh
	Until time.Time // when a call must wait for another
}

// lease schedules the renewal of a discharge that expires at until. That falls in the last third of its
// life, at a random point, so that sources created together do not renew together.
func lease(until time.Time, life time.Duration, jitter float64) Lease {
	margin := min(life/3, maxMargin)
	return Lease{Renew: until.Add(scale(margin/2, jitter) - margin), Until: until}
}

// A Window is when a discharge is valid, by its third party's clock.
type Window struct {
	NotBefore, NotAfter time.Time
	Skew                time.Duration // how far that clock is ahead of ours
	SkewKnown           bool          // whether Skew is known
}

func (w Window) length() time.Duration            { return w.NotAfter.Sub(w.NotBefore) }
func (w Window) lead(now time.Time) time.Duration { return w.NotBefore.Sub(now.Add(w.Skew)) }
func (w Window) left(now time.Time) time.Duration { return w.NotAfter.Sub(now.Add(w.Skew)) }

// live reports whether a discharge that came with the header can be used.
func (w Window) live(now time.Time) bool {
	return w.length() > 0 && w.left(now) > 0 && w.lead(now) <= maxLead
}

// plausible reports whether a new discharge can be used. If the third party's clock is unknown, any window
// is accepted, since our own clock may be the wrong one.
func (w Window) plausible(now time.Time) bool {
	return w.length() > 0 && (!w.SkewKnown || w.lead(now) <= maxLead && w.left(now) > -clockError)
}

func (w Window) endedBetween(from, to time.Time) bool {
	return w.length() > 0 && w.left(from) >= 0 && w.left(to) <= 0
}

// lease schedules a new discharge. Even with wrong clocks, the next renewal is never immediate.
func (w Window) lease(now time.Time, jitter float64) Lease {
	lead, left := max(w.lead(now), 0), w.left(now)
	if !w.SkewKnown || lead <= clockError { // it may have started already, and so end sooner
		left = min(left, w.length())
	}
	if left <= 0 {
		left = min(w.length(), maxGuessedUse)
	}
	left = max(left, minUse)
	l := lease(now.Add(left), max(min(left, w.length()), minUse), jitter)
	l.From = now.Add(lead)
	return l
}

func scale(d time.Duration, by float64) time.Duration { return time.Duration(float64(d) * by) }

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
