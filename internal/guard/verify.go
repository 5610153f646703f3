package guard

import (
	"context"
	"errors"
	"net"
	"slices"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/token"
)

// ErrDischargeRequired is exported and documented by the root package.
var ErrDischargeRequired = errors.New("a new discharge is required")

var (
	errUnverified     = errors.New("the token does not verify (is the key right?)")
	errBoundElsewhere = errors.New("a discharge is bound to another token")
	errStaleDischarge = errors.New("a discharge is outside its validity window")
)

// verifySignatures calls the Verifier once, for all the candidates that have no cached verification.
func (ev *evaluation) verifySignatures(candidates []candidate) {
	b := inputBuilder{cacheable: ev.entry.cacheable}
	caching := ev.CacheFor > 0 && ev.entry.cacheable
	if caching && !ev.entry.builtinOnly {
		b.originals = originals{}
	}
	input := b.build(candidates)
	if len(input) == 0 {
		return
	}
	results := ev.Verifier.Verify(ev.ctx, input)
	for i := range candidates {
		if c := &candidates[i]; c.resultKey != nil {
			c.result = results[c.resultKey]
			if caveats, ok := verifiedCaveats(c.result); ok && caching {
				ev.saveVerification(c, caveats, b.originals)
			}
		}
	}
}

func verifiedCaveats(result bundle.VerificationResult) ([]macaroon.Caveat, bool) {
	verified, ok := result.(*bundle.VerifiedMacaroon)
	if !ok || verified == nil || verified.Caveats == nil {
		return nil, false
	}
	return verified.Caveats.Caveats, true
}

// An inputBuilder builds the Verifier's argument. The Verifier may change or keep the macaroons that it
// gets, so those of a cacheable entry are copied.
type inputBuilder struct {
	cacheable bool
	originals originals // if not nil, records where each copied caveat came from
}

// build maps each permission to its discharges. It skips a candidate that cannot be copied.
func (b inputBuilder) build(candidates []candidate) (input map[bundle.Macaroon][]bundle.Macaroon) {
	built := map[*token.Token]bundle.Macaroon{} // so that no discharge is copied twice
	for i := range candidates {
		c := &candidates[i]
		if c.cached != nil {
			continue
		}
		// The spare capacity saves an allocation in bundle.VerificationCache, which appends the
		// permission token to this slice.
		discharges := make([]bundle.Macaroon, len(c.discharges), len(c.discharges)+1)
		for j, d := range c.discharges {
			if discharges[j] = built[d.Token]; discharges[j] == nil {
				discharges[j] = b.macaroonFor(d.Token)
			}
			if c.cost.sharedBytes > 0 {
				built[d.Token] = discharges[j]
			}
		}
		if permission := b.macaroonFor(c.permission.Token); permission != nil && !slices.Contains(discharges, nil) {
			if input == nil {
				input = make(map[bundle.Macaroon][]bundle.Macaroon, len(candidates))
			}
			c.resultKey, input[permission] = permission, discharges
		}
	}
	return input
}

func (b inputBuilder) macaroonFor(t *token.Token) bundle.Macaroon {
	if !b.cacheable {
		return &bundle.UnverifiedMacaroon{Str: t.Text, UnsafeMac: t.Macaroon}
	}
	copied := t.Copy()
	if copied == nil {
		return nil
	}
	if b.originals != nil {
		for i, c := range copied.UnsafeMac.UnsafeCaveats.Caveats {
			b.originals[c] = &original{caveat: t.Macaroon.UnsafeCaveats.Caveats[i]}
		}
	}
	return copied
}

// outcomeOf returns a token's outcome, from the Verifier's new or cached result.
func (ev *evaluation) outcomeOf(c *candidate) outcome {
	if c.cached != nil {
		return ev.checkCaveats(c, c.cached.caveats)
	}
	if caveats, ok := verifiedCaveats(c.result); ok {
		return ev.checkCaveats(c, caveats)
	}
	return classifyFailure(c)
}

// checkCaveats checks the caveats of a verified token and its discharges against the request.
func (ev *evaluation) checkCaveats(c *candidate, caveats []macaroon.Caveat) outcome {
	if c.stale {
		return outcome{verdict: undischarged, reason: errStaleDischarge}
	}
	conditions := caveats
	if slices.ContainsFunc(caveats, macaroon.IsAttestation) {
		conditions = slices.DeleteFunc(slices.Clone(caveats), macaroon.IsAttestation)
	}
	if err := token.AllowWithLeeway(conditions, ev.access, c.leewayUntil); err != nil {
		switch now := ev.access.Now(); { // the token or a discharge may have expired since it was selected
		case c.permission.Expired(now):
			return outcome{verdict: invalid, reason: err}
		case now.After(c.expires):
			return outcome{verdict: undischarged, reason: err}
		default:
			return outcome{verdict: forbidden, reason: err}
		}
	}
	return outcome{verdict: granted, caveats: caveats, fromCache: c.cached != nil, keyID: c.permission.keyID}
}

// classifyFailure returns the outcome of a token that did not verify. It does not format the Verifier's
// error, which can be expensive.
func classifyFailure(c *candidate) outcome {
	var err error
	if failed, ok := c.result.(*bundle.FailedMacaroon); ok && failed != nil {
		err = failed.Err
	}
	switch {
	case isOutage(err):
		return outcome{verdict: unavailable, reason: err}
	case errors.Is(err, ErrDischargeRequired):
		return outcome{verdict: undischarged, reason: err}
	case c.revoked:
		return outcome{verdict: undischarged, reason: errors.Join(errRevokedDischarge, err)}
	case c.boundElsewhere:
		return outcome{verdict: undischarged, reason: errors.Join(errBoundElsewhere, err)}
	default:
		return outcome{verdict: invalid, reason: errors.Join(errUnverified, err)}
	}
}

// isOutage reports whether the Verifier failed for a reason other than the token.
func isOutage(err error) bool {
	_, isNetwork := errors.AsType[net.Error](err) // context.DeadlineExceeded is a net.Error too
	return isNetwork || errors.Is(err, flow.ErrStoreUnavailable) || errors.Is(err, context.Canceled)
}
