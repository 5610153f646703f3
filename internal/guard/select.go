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
	expires    time.Time // when the first discharge does
	begun      time.Time // when the last early discharge starts, if the leeway let one in

	// stale means that a ticket has no current discharge. Verifying even so
	// tells whether a new one would help.
	stale bool
	// misbound means that a ticket has only discharges that are bound to other
	// tokens. They verify only if this one was attenuated from those.
	misbound bool
	// revoked means that a current discharge was left out as revoked.
	revoked bool

	size

	yes    *yes            // if one was kept; otherwise:
	handed bundle.Macaroon // what the Verifier got for the permission
	result bundle.VerificationResult
}

// pair picks the discharges for c's permission, or says why it is not worth verifying.
func (t *trial) pair(c *candidate) (refusal outcome, ok bool) {
	p := c.permission
	if !p.Current(t.now) {
		return outcome{verdict: invalid, reason: errOutsideWindow}, false
	}
	if slices.Contains(p.tickets, nil) {
		return outcome{verdict: undischarged, reason: errMissingDischarge}, false
	}
	c.expires, c.signatures = token.Never, int64(1+p.Caveats)
	for i, ticket := range p.tickets {
		if slices.Index(p.tickets, ticket) < i {
			continue
		}
		// A ticket's discharges are listed once, but verified each time that it is named.
		var times int64
		for _, named := range p.tickets[i:] {
			if named == ticket {
				times++
			}
		}
		offered, err := t.offer(c, ticket)
		if err != nil {
			return outcome{verdict: unavailable, reason: err}, false
		}
		if len(offered) == 0 {
			return outcome{verdict: undischarged, reason: errRevokedDischarge}, false
		}
		for _, d := range offered {
			c.add(times, ticket.sizeOf(d))
			c.expires = token.Earliest(c.expires, d.NotAfter)
			if d.NotBefore.After(t.now) && d.NotBefore.After(c.begun) {
				c.begun = d.NotBefore
			}
		}
	}
	return outcome{}, true
}

// offer adds some of a ticket's discharges to c, and returns them. They are
// current ones if there are any, because verification takes the first whose
// signature holds, and those that suit the token come first. There are none if
// all the current ones are revoked.
func (t *trial) offer(c *candidate, of *ticket) ([]discharge, error) {
	start, limit, revoked := len(c.discharges), of.offerLimit(), false
	for _, suits := range []bool{true, false} {
		for i := 0; i < len(of.discharges) && len(c.discharges)-start < limit; i++ {
			d := of.discharges[i]
			if !t.isCurrent(d.Token) || c.permission.isSuitedBy(d.Token) != suits {
				continue
			}
			switch a := t.askOnce(of, d.id); {
			case a.err != nil:
				return nil, a.err
			case a.revoked:
				revoked, c.revoked = true, true
			case c.discharges == nil: // the usual one needs no allocation
				c.discharges = of.discharges[i : i+1 : i+1]
			default:
				c.discharges = append(c.discharges, d)
			}
		}
	}
	if len(c.discharges) == start {
		if revoked {
			return nil, nil
		}
		longest := slices.MaxFunc(of.discharges, func(a, b discharge) int { return a.NotAfter.Compare(b.NotAfter) })
		c.discharges, c.stale = append(c.discharges, longest), true
	}
	c.misbound = c.misbound || !c.permission.isSuitedBy(c.discharges[start].Token)
	return c.discharges[start:], nil
}

// isCurrent reports whether a discharge is valid now, or will be within the leeway.
func (t *trial) isCurrent(d *token.Token) bool {
	if t.now.Before(d.NotBefore) {
		return d.NotBefore.Sub(t.now) <= t.Leeway && d.Current(d.NotBefore)
	}
	return !d.Expired(t.now)
}
