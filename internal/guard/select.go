package guard

import (
	"errors"
	"slices"
	"time"

	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp/internal/token"
)

var (
	errOutsideWindow    = errors.New("the token is outside its validity window")
	errMissingDischarge = errors.New("a discharge is missing")
)

// A candidate is a permission token and the discharges to verify it with.
type candidate struct {
	permission *permission
	discharges []discharge
	expires    time.Time // the earliest expiry among the discharges

	// leewayUntil is set if Leeway admitted a discharge whose validity has not begun. It is the
	// latest such beginning. When caveats are checked, a window that begins by then counts as begun.
	leewayUntil time.Time

	// stale means that some ticket has no current discharge. The token is verified anyway, to learn
	// whether a new discharge would help.
	stale bool
	// boundElsewhere means that some ticket has only discharges that are bound to other tokens.
	boundElsewhere bool
	// revoked means that a current discharge was left out as revoked.
	revoked bool

	cost cost // of verifying the token with these discharges

	cached    *verification   // if this is set, the next two are not
	resultKey bundle.Macaroon // the permission as the Verifier received it
	result    bundle.VerificationResult
}

// selectDischarges fills in c's discharges. If the token cannot succeed, it returns the refusal.
func (ev *evaluation) selectDischarges(c *candidate) (refusal outcome, ok bool) {
	p := c.permission
	if !p.Current(ev.now) {
		return outcome{verdict: invalid, reason: errOutsideWindow}, false
	}
	if slices.Contains(p.groups, nil) {
		return outcome{verdict: undischarged, reason: errMissingDischarge}, false
	}
	c.expires, c.cost.signatures = token.Never, int64(1+p.Caveats)
	for i, group := range p.groups {
		if slices.Index(p.groups, group) < i {
			continue
		}
		// A token may have the same ticket several times. Its discharges are selected once, but count
		// toward the limits each time.
		var times int64
		for _, other := range p.groups[i:] {
			if other == group {
				times++
			}
		}
		selected, err := ev.selectFrom(c, group)
		if err != nil {
			return outcome{verdict: unavailable, reason: err}, false
		}
		if len(selected) == 0 {
			return outcome{verdict: undischarged, reason: errRevokedDischarge}, false
		}
		for _, d := range selected {
			c.cost.add(times, group.costOf(d))
			c.expires = token.Earliest(c.expires, d.NotAfter)
			if d.NotBefore.After(ev.now) && d.NotBefore.After(c.leewayUntil) {
				c.leewayUntil = d.NotBefore
			}
		}
	}
	return outcome{}, true
}

// selectFrom adds one ticket's best discharges to c, and returns them. The Verifier takes the first
// discharge whose signature holds, even an expired one, so only current ones are selected, starting with
// those whose bindings match.
//
// If none is current, it selects the one that expires last and marks c as stale. If all the current ones
// are revoked, it returns none.
func (ev *evaluation) selectFrom(c *candidate, group *dischargeGroup) ([]discharge, error) {
	start, limit, revoked := len(c.discharges), group.selectionLimit(), false
	for _, matching := range []bool{true, false} {
		for i := 0; i < len(group.discharges) && len(c.discharges)-start < limit; i++ {
			d := group.discharges[i]
			if !ev.isCurrent(d.Token) || c.permission.matchesBindings(d.Token) != matching {
				continue
			}
			switch status := ev.checkRevokedOnce(group, d.id); {
			case status.err != nil:
				return nil, status.err
			case status.revoked:
				revoked, c.revoked = true, true
			case c.discharges == nil: // the usual single discharge needs no allocation
				c.discharges = group.discharges[i : i+1 : i+1]
			default:
				c.discharges = append(c.discharges, d)
			}
		}
	}
	if len(c.discharges) == start {
		if revoked {
			return nil, nil
		}
		longest := slices.MaxFunc(group.discharges, func(a, b discharge) int { return a.NotAfter.Compare(b.NotAfter) })
		c.discharges, c.stale = append(c.discharges, longest), true
	}
	c.boundElsewhere = c.boundElsewhere || !c.permission.matchesBindings(c.discharges[start].Token)
	return c.discharges[start:], nil
}

// isCurrent reports whether a discharge is valid now, or will be within the leeway.
func (ev *evaluation) isCurrent(d *token.Token) bool {
	if ev.now.Before(d.NotBefore) {
		return d.NotBefore.Sub(ev.now) <= ev.Leeway && d.Current(d.NotBefore)
	}
	return !d.Expired(ev.now)
}
