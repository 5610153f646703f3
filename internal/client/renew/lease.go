package renew

import "time"

const (
	maxMargin = 15 * time.Minute
	// A discharge that starts later than maxLead from now is not a live one.
	maxLead = 5 * time.Minute
	// A third party's clock is known to no better than clockError.
	clockError = 3 * time.Second

	// A discharge just fetched is used for at least minUse. One that seems to
	// have expired already is used for the length of its window, up to maxGuessedUse.
	minUse        = 500 * time.Millisecond
	maxGuessedUse = 5 * time.Minute
)

// A Lease is the plan for one discharge, by our clock.
type Lease struct {
	From  time.Time // when it becomes valid
	Renew time.Time // when a call starts a refresh
	Until time.Time // when a call must wait for another
}

// lease plans to renew a life that ends at until: in its last third, at a random
// point of the first half of that, so that sources made together drift apart.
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

// live judges a discharge that came with the header.
func (w Window) live(now time.Time) bool {
	return w.length() > 0 && w.left(now) > 0 && w.lead(now) <= maxLead
}

// plausible judges a discharge that has just arrived. Where the third party's clock
// is unknown, a window that is far off more likely shows that ours is wrong.
func (w Window) plausible(now time.Time) bool {
	return w.length() > 0 && (!w.SkewKnown || w.lead(now) <= maxLead && w.left(now) > -clockError)
}

func (w Window) endedBetween(from, to time.Time) bool {
	return w.length() > 0 && w.left(from) >= 0 && w.left(to) <= 0
}

// lease plans for a discharge that has just arrived. Whatever the clocks say, the
// next renewal is some way off.
func (w Window) lease(now time.Time, jitter float64) Lease {
	lead, left := max(w.lead(now), 0), w.left(now)
	if !w.SkewKnown || lead <= clockError { // it may well have started, and so end sooner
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
