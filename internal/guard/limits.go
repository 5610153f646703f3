package guard

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"slices"

	"github.com/macfly-go/tp/internal/token"
)

// Limits on one macaroon. One that is over any of them is left out of its header.
const (
	maxCaveats      = 1024 // wrapped ones included
	maxThirdParties = 64
	maxBindings     = 16
)

// Limits on one ticket. The Verifier tries every token that has the ticket with every selected discharge,
// so only a few are selected, and at least one.
const (
	maxSelected = 32  // for one token
	maxPairings = 256 // for all its tokens together
)

// Limits on one header. A discharge counts once for each token that it is selected for. The largest tokens
// are left out until the rest fit.
const (
	maxSignatures  = 5000      // one for a token, two for a discharge, and one for each caveat
	maxSharedBytes = 128 << 10 // of discharges that several caveats use, not counting the ticket
)

var (
	errMacaroonTooLarge = fmt.Errorf("a macaroon is over the limit of %d caveats, %d third parties or %d bindings",
		maxCaveats, maxThirdParties, maxBindings)
	errHeaderTooLarge = fmt.Errorf("the token takes the header over the limit of %d signatures or %d bytes of shared discharges",
		maxSignatures, maxSharedBytes)
)

func isTooLarge(t token.Token) bool {
	return t.Caveats > maxCaveats || len(t.ThirdParties) > maxThirdParties || len(t.Bindings) > maxBindings
}

// selectionLimit returns how many of the group's discharges may be selected for one token.
func (g *dischargeGroup) selectionLimit() int { return max(1, min(maxSelected, maxPairings/g.uses)) }

// A cost is the work of verifying, in the units of the limits on a header.
type cost struct{ signatures, sharedBytes int64 }

func (c *cost) add(times int64, other cost) {
	c.signatures += times * other.signatures
	c.sharedBytes += times * other.sharedBytes
}

func (c cost) fits() bool { return c.signatures <= maxSignatures && c.sharedBytes <= maxSharedBytes }

// costOf returns the cost of verifying one of the group's discharges once.
func (g *dischargeGroup) costOf(d discharge) cost {
	c := cost{signatures: int64(2 + d.Caveats)}
	if g.uses > 1 {
		c.sharedBytes = int64(len(d.Text) - base64.RawStdEncoding.EncodedLen(len(d.Macaroon.Nonce.KID)))
	}
	return c
}

// withinLimits returns the candidates that fit the limits on a header, in order.
func withinLimits(candidates []candidate) []candidate {
	var total cost
	for i := range candidates {
		total.add(1, candidates[i].cost)
	}
	if total.fits() {
		return candidates
	}
	candidates = keepSmallest(candidates, maxSharedBytes, func(c cost) int64 { return c.sharedBytes })
	candidates = keepSmallest(candidates, maxSignatures, func(c cost) int64 { return c.signatures })
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.permission.index, b.permission.index) })
	return candidates
}

// keepSmallest returns as many candidates as add up to no more than limit.
func keepSmallest(candidates []candidate, limit int64, measure func(cost) int64) []candidate {
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(measure(a.cost), measure(b.cost)) })
	var total int64
	for i, c := range candidates {
		if total += measure(c.cost); total > limit {
			return candidates[:i]
		}
	}
	return candidates
}
