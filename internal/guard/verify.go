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
	errMisbound       = errors.New("a discharge is bound to another token")
	errStaleDischarge = errors.New("a discharge is outside its validity window")
)

// verify puts the candidates that have no kept yes to the Verifier, all at once.
func (t *trial) verify(candidates []candidate) {
	h := handOver{shared: t.entry.shared}
	keeping := t.CacheFor > 0 && t.entry.shared
	if keeping && !t.entry.plain {
		h.originals = originals{}
	}
	work := h.work(candidates)
	if len(work) == 0 {
		return
	}
	results := t.Verifier.Verify(t.ctx, work)
	for i := range candidates {
		if c := &candidates[i]; c.handed != nil {
			c.result = results[c.handed]
			if caveats, ok := verifiedCaveats(c.result); ok && keeping {
				t.keep(c, caveats, h.originals)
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

// A handOver makes the Verifier's work. All of it is the Verifier's own, to change
// or to keep: no other request will see any of it.
type handOver struct {
	shared    bool
	originals originals // filled, unless it is nil
}

// work leaves out a candidate with a macaroon that no longer decodes.
func (h handOver) work(candidates []candidate) (work map[bundle.Macaroon][]bundle.Macaroon) {
	reused := map[*token.Token]bundle.Macaroon{} // so that no discharge is copied twice
	for i := range candidates {
		c := &candidates[i]
		if c.yes != nil {
			continue
		}
		discharges := make([]bundle.Macaroon, len(c.discharges), len(c.discharges)+1) // VerificationCache appends one
		for j, d := range c.discharges {
			if discharges[j] = reused[d.Token]; discharges[j] == nil {
				discharges[j] = h.hand(d.Token)
			}
			if c.sharedBytes > 0 {
				reused[d.Token] = discharges[j]
			}
		}
		if permission := h.hand(c.permission.Token); permission != nil && !slices.Contains(discharges, nil) {
			if work == nil {
				work = make(map[bundle.Macaroon][]bundle.Macaroon, len(candidates))
			}
			c.handed, work[permission] = permission, discharges
		}
	}
	return work
}

func (h handOver) hand(t *token.Token) bundle.Macaroon {
	if !h.shared {
		return &bundle.UnverifiedMacaroon{Str: t.Text, UnsafeMac: t.Macaroon}
	}
	copied := t.Copy()
	if copied == nil {
		return nil
	}
	if h.originals != nil {
		for i, c := range copied.UnsafeMac.UnsafeCaveats.Caveats {
			h.originals[c] = &original{caveat: t.Macaroon.UnsafeCaveats.Caveats[i]}
		}
	}
	return copied
}

// conclude judges one token by what the Verifier made of it, now or before.
func (t *trial) conclude(c *candidate) outcome {
	if c.yes != nil {
		return t.validate(c, c.yes.caveats)
	}
	if caveats, ok := verifiedCaveats(c.result); ok {
		return t.validate(c, caveats)
	}
	return t.failure(c)
}

// validate judges a token that verified, by its caveats and its discharges'.
func (t *trial) validate(c *candidate, caveats []macaroon.Caveat) outcome {
	if c.stale {
		return outcome{verdict: undischarged, reason: errStaleDischarge}
	}
	conditions := caveats
	if slices.ContainsFunc(caveats, macaroon.IsAttestation) {
		conditions = slices.DeleteFunc(slices.Clone(caveats), macaroon.IsAttestation)
	}
	if err := token.AllowEarly(conditions, t.access, c.begun); err != nil {
		switch now := t.access.Now(); { // either may have run out since it was picked
		case c.permission.Expired(now):
			return outcome{verdict: invalid, reason: err}
		case now.After(c.expires):
			return outcome{verdict: undischarged, reason: err}
		default:
			return outcome{verdict: forbidden, reason: err}
		}
	}
	return outcome{verdict: granted, caveats: caveats, kept: c.yes != nil, keyID: c.permission.keyID}
}

// failure says what it means that a token was not verified. The text of the
// Verifier's error, which can be dear, is built only for a log.
func (g *Guard) failure(c *candidate) outcome {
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
	case c.misbound:
		return outcome{verdict: undischarged, reason: errors.Join(errMisbound, err)}
	default:
		return outcome{verdict: invalid, reason: errors.Join(errUnverified, err)}
	}
}

// isOutage reports whether a Verifier's error says nothing about the token.
func (g *Guard) isOutage(err error) bool {
	_, isNetwork := errors.AsType[net.Error](err) // as the errors of deadlines are
	return isNetwork || errors.Is(err, g.ErrUnavailable) || errors.Is(err, context.Canceled)
}
