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

// A size is a cost, in the units of the limits on a header.
type size struct{ signatures, sharedBytes int64 }

func (s *size) add(times int64, other size) {
	s.signatures += times * other.signatures
	s.sharedBytes += times * other.sharedBytes
}

func (s size) fits() bool { return s.signatures <= maxSignatures && s.sharedBytes <= maxSharedBytes }

// sizeOf returns the cost of verifying one of the group's discharges once.
func (g *dischargeGroup) sizeOf(d discharge) size {
	s := size{signatures: int64(2 + d.Caveats)}
	if g.uses > 1 {
		s.sharedBytes = int64(len(d.Text) - base64.RawStdEncoding.EncodedLen(len(d.Macaroon.Nonce.KID)))
	}
	return s
}

// withinLimits returns the candidates that fit the limits on a header, in order.
func withinLimits(candidates []candidate) []candidate {
	var total size
	for i := range candidates {
		total.add(1, candidates[i].size)
	}
	if total.fits() {
		return candidates
	}
	candidates = keepSmallest(candidates, maxSharedBytes, func(s size) int64 { return s.sharedBytes })
	candidates = keepSmallest(candidates, maxSignatures, func(s size) int64 { return s.signatures })
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.permission.index, b.permission.index) })
	return candidates
}

// keepSmallest returns as many candidates as add up to no more than limit.
func keepSmallest(candidates []candidate, limit int64, measure func(size) int64) []candidate {
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(measure(a.size), measure(b.size)) })
	var total int64
	for i, c := range candidates {
		if total += measure(c.size); total > limit {
			return candidates[:i]
		}
	}
	return candidates
}
