// Package guard decides which token of a header, if any, grants a request.
//
// A header is parsed or found in the cache (header.go, cache.go). Each of its
// tokens is paired with discharges (select.go) that are not revoked (revoke.go),
// within limits (limits.go). It is verified, unless a yes was kept (yes.go), and
// judged (verify.go). The best outcome is the answer (outcome.go, grant.go).
package guard

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp/internal/token"
)

// A Guard is a first party's settings, as they stand for one request.
type Guard struct {
	Location    string
	Verifier    bundle.Verifier
	Leeway      time.Duration
	CacheFor    time.Duration
	Revocations Revocations
	Log         logrus.FieldLogger
	Access      func(*http.Request) macaroon.Access

	// FirstPartyID is where the first party keeps its Verifier. It tells one from
	// another, even from a copy, and is never read.
	FirstPartyID *bundle.Verifier

	// The errors by which a Verifier asks for a new discharge, and reports an outage.
	ErrDischargeRequired, ErrUnavailable error
}

// Serve passes a request to next if a token grants it, and otherwise answers it.
func (g *Guard) Serve(w http.ResponseWriter, r *http.Request, next http.Handler) {
	o := g.judge(r)
	if o.verdict == granted {
		next.ServeHTTP(w, withGrant(r, o))
		return
	}
	denial := o.denial()
	if g.Log != nil {
		denial.log(g.Log, r)
	}
	denial.ServeHTTP(w, r)
}

// Authorize returns the key ID of the token that grants a request, or else the denial.
func (g *Guard) Authorize(r *http.Request) (keyID []byte, _ *Denial) {
	o := g.judge(r)
	if o.verdict != granted {
		return nil, new(o.denial())
	}
	return []byte(o.keyID), nil
}

func (g *Guard) judge(r *http.Request) outcome {
	if g.Location == "" || token.IsNil(g.Verifier) || g.Access == nil {
		return outcome{verdict: misconfigured, reason: errors.New("FirstParty.Require needs a Location, a Verifier and an access function")}
	}
	if g.Revocations != nil && token.IsNil(g.Revocations) {
		return outcome{verdict: misconfigured, reason: errors.New("FirstParty.Revocations is a nil pointer or function")}
	}
	e, fromCache := headerCache.find(g.key(strings.Join(r.Header["Authorization"], ",")), g.CacheFor)
	ev := evaluation{Guard: *g, ctx: r.Context(), entry: e}
	if len(e.permissions) == 0 {
		ev.best = outcome{verdict: invalid, reason: errors.New("the request has no token of this first party")}
	} else if ev.access = g.Access(r); token.IsNil(ev.access) {
		ev.best = outcome{verdict: misconfigured, reason: errors.New("the access function returned nil")}
	} else {
		ev.findBest()
	}

	isNewGrant := ev.best.verdict == granted && !fromCache
	if isNewGrant {
		headerCache.recentGrant(e.hash).Store(e.hash)
	}
	if e.cacheable && (ev.verifications != nil || isNewGrant && g.CacheFor <= 0) {
		headerCache.add(*e, ev.verifications)
	}
	if ev.best.verdict != granted {
		ev.best.reason = errors.Join(e.parseErr, ev.best.reason)
	}
	return ev.best
}

// A evaluation is the judging of one request.
type evaluation struct {
	Guard  // a copy, so that neither leaves the stack
	ctx    context.Context
	entry  *entry
	access macaroon.Access
	now    time.Time // by which discharges are picked

	revocationMemo map[string]revocationStatus // of Revocations, on discharges that tokens share
	verifications  []*verification             // the entry's, with new ones; nil if there are none to add
	best           outcome
}

// findBest finds the first token that grants the request, or else the best refusal.
func (ev *evaluation) findBest() {
	ev.now = ev.access.Now()
	var buffer [2]candidate // on the stack, for the usual header
	unverified := buffer[:0]
	for i := range ev.entry.permissions {
		c := candidate{permission: &ev.entry.permissions[i]}
		if refusal, ok := ev.selectDischarges(&c); !ok {
			ev.record(c.permission, refusal)
			continue
		}
		c.cached = ev.entry.findVerification(&c)
		// A kept yes is judged at once, unless an earlier token might grant first,
		// or later ones might push this one over the limits.
		if c.cached == nil || len(unverified) > 0 || !ev.entry.alwaysFits {
			unverified = append(slices.Grow(unverified, len(ev.entry.permissions)-i), c)
		} else if ev.record(c.permission, ev.validate(&c, c.cached.caveats)) {
			return
		}
	}

	fitting := withinLimits(unverified)
	if len(fitting) < len(unverified) {
		ev.best.keepBetter(outcome{verdict: invalid, reason: errHeaderTooLarge})
	}
	ev.verify(fitting)
	for i := range fitting {
		if c := &fitting[i]; ev.record(c.permission, ev.judgeCandidate(c)) {
			return
		}
	}
}
