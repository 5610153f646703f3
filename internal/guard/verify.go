package guard

import (
	"context"
	"errors"
	"net"
	"slices"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp/internal/token"
)

var (
	errUnverified     = errors.New("the token does not verify (is the key right?)")
	errBoundElsewhere = errors.New("a discharge is bound to another token")
	errStaleDischarge = errors.New("a discharge is outside its validity window")
)

// verify puts the candidates that have no kept yes to the Verifier, all at once.
func (ev *evaluation) verify(candidates []candidate) {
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
		if c := &candidates[i]; c.verifierKey != nil {
			c.result = results[c.verifierKey]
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

// A inputBuilder makes the Verifier's work. All of it is the Verifier's own, to change
// or to keep: no other request will see any of it.
type inputBuilder struct {
	cacheable bool
	originals originals // filled, unless it is nil
}

// build leaves out a candidate with a macaroon that no longer decodes.
func (b inputBuilder) build(candidates []candidate) (input map[bundle.Macaroon][]bundle.Macaroon) {
	reused := map[*token.Token]bundle.Macaroon{} // so that no discharge is copied twice
	for i := range candidates {
		c := &candidates[i]
		if c.cached != nil {
			continue
		}
		discharges := make([]bundle.Macaroon, len(c.discharges), len(c.discharges)+1) // VerificationCache appends one
		for j, d := range c.discharges {
			if discharges[j] = reused[d.Token]; discharges[j] == nil {
				discharges[j] = b.macaroonFor(d.Token)
			}
			if c.sharedBytes > 0 {
				reused[d.Token] = discharges[j]
			}
		}
		if permission := b.macaroonFor(c.permission.Token); permission != nil && !slices.Contains(discharges, nil) {
			if input == nil {
				input = make(map[bundle.Macaroon][]bundle.Macaroon, len(candidates))
			}
			c.verifierKey, input[permission] = permission, discharges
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

// judgeCandidate judges one token by what the Verifier made of it, now or before.
func (ev *evaluation) judgeCandidate(c *candidate) outcome {
	if c.cached != nil {
		return ev.validate(c, c.cached.caveats)
	}
	if caveats, ok := verifiedCaveats(c.result); ok {
		return ev.validate(c, caveats)
	}
	return ev.classifyFailure(c)
}

// validate judges a token that verified, by its caveats and its discharges'.
func (ev *evaluation) validate(c *candidate, caveats []macaroon.Caveat) outcome {
	if c.stale {
		return outcome{verdict: undischarged, reason: errStaleDischarge}
	}
	conditions := caveats
	if slices.ContainsFunc(caveats, macaroon.IsAttestation) {
		conditions = slices.DeleteFunc(slices.Clone(caveats), macaroon.IsAttestation)
	}
	if err := token.AllowEarly(conditions, ev.access, c.latestStart); err != nil {
		switch now := ev.access.Now(); { // either may have run out since it was picked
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

// classifyFailure says what it means that a token was not verified. The text of the
// Verifier's error, which can be dear, is built only for a log.
func (g *Guard) classifyFailure(c *candidate) outcome {
	var err error
	if failed, ok := c.result.(*bundle.FailedMacaroon); ok && failed != nil {
		err = failed.Err
	}
	switch {
	case g.isOutage(err):
		return outcome{verdict: unavailable, reason: err}
	case errors.Is(err, g.ErrDischargeRequired):
		return outcome{verdict: undischarged, reason: err}
	case c.revoked:
		return outcome{verdict: undischarged, reason: errors.Join(errRevokedDischarge, err)}
	case c.boundElsewhere:
		return outcome{verdict: undischarged, reason: errors.Join(errBoundElsewhere, err)}
	default:
		return outcome{verdict: invalid, reason: errors.Join(errUnverified, err)}
	}
}

// isOutage reports whether a Verifier's error says nothing about the token.
func (g *Guard) isOutage(err error) bool {
	_, isNetwork := errors.AsType[net.Error](err) // as the errors of deadlines are
	return isNetwork || errors.Is(err, g.ErrUnavailable) || errors.Is(err, context.Canceled)
}
