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

// An answer is what Revocations said of one ID.
type answer struct {
	revoked bool
	err     error
}

func (t *trial) ask(id string) answer {
	if t.Revocations == nil {
		return answer{}
	}
	revoked, err := t.Revocations.Revoked(t.ctx, id)
	if err != nil {
		err = fmt.Errorf("cannot tell what is revoked: %w", err)
	}
	return answer{revoked, err}
}

// askOnce is ask for a discharge, which may be offered to many tokens.
func (t *trial) askOnce(of *ticket, id string) answer {
	if t.Revocations == nil || of.uses == 1 {
		return t.ask(id)
	}
	a, asked := t.answers[id]
	if !asked {
		if t.answers == nil {
			t.answers = map[string]answer{}
		}
		a = t.ask(id)
		t.answers[id] = a
	}
	return a
}

// consider takes a token's outcome, unless the token is revoked, and reports
// whether the request is granted. It asks only where the answer can matter.
func (t *trial) consider(p *permission, o outcome) bool {
	if o.verdict > max(t.best.verdict, invalid) {
		if a := t.ask(p.id); a.err != nil {
			o = outcome{verdict: unavailable, reason: a.err}
		} else if a.revoked {
			o = outcome{verdict: invalid, reason: errRevokedToken}
		}
	}
	t.best.consider(o)
	return t.best.verdict == granted
}
