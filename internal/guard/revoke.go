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
	status, known := ev.revocationMemo[id]
	if !known {
		if ev.revocationMemo == nil {
			ev.revocationMemo = map[string]revocationStatus{}
		}
		status = ev.checkRevoked(id)
		ev.revocationMemo[id] = status
	}
	return status
}

// keepBestUnlessRevoked makes a token's outcome the request's, if it is the best so far. A revoked
// token counts as invalid. Revocations is asked only if its answer could change the result.
func (ev *evaluation) keepBestUnlessRevoked(p *permission, o outcome) {
	if o.verdict > max(ev.best.verdict, invalid) {
		if status := ev.checkRevoked(p.id); status.err != nil {
			o = outcome{verdict: unavailable, reason: status.err}
		} else if status.revoked {
			o = outcome{verdict: invalid, reason: errRevokedToken}
		}
	}
	ev.best.keepBetter(o)
}
