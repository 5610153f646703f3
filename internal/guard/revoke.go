package guard

import (
	"context"
	"errors"
	"fmt"
)

// Revocations is a first party's list of revoked tokens and discharges.
type Revocations interface {
	Revoked(ctx context.Context, id string) (bool, error)
}

var (
	errRevokedToken     = errors.New("the token is revoked")
	errRevokedDischarge = errors.New("a discharge is revoked")
)

// A revocationStatus is the result of Revocations.Revoked for one ID.
type revocationStatus struct {
	revoked bool
	err     error
}

func (ev *evaluation) checkRevoked(id string) revocationStatus {
	if ev.Revocations == nil {
		return revocationStatus{}
	}
	revoked, err := ev.Revocations.Revoked(ev.ctx, id)
	if err != nil {
		err = fmt.Errorf("cannot tell what is revoked: %w", err)
	}
	return revocationStatus{revoked, err}
}

// checkRevokedOnce is checkRevoked, remembering the result for a discharge that several tokens use.
func (ev *evaluation) checkRevokedOnce(group *dischargeGroup, id string) revocationStatus {
	if ev.Revocations == nil || group.uses == 1 {
		return ev.checkRevoked(id)
	}
	a, known := ev.revocationMemo[id]
	if !known {
		if ev.revocationMemo == nil {
			ev.revocationMemo = map[string]revocationStatus{}
		}
		a = ev.checkRevoked(id)
		ev.revocationMemo[id] = a
	}
	return a
}

// record keeps a token's outcome if it is the best so far, and reports whether the request is granted. A
// revoked token counts as invalid. That is checked only if it could change the answer.
func (ev *evaluation) record(p *permission, o outcome) bool {
	if o.verdict > max(ev.best.verdict, invalid) {
		if a := ev.checkRevoked(p.id); a.err != nil {
			o = outcome{verdict: unavailable, reason: a.err}
		} else if a.revoked {
			o = outcome{verdict: invalid, reason: errRevokedToken}
		}
	}
	ev.best.keepBetter(o)
	return ev.best.verdict == granted
}
