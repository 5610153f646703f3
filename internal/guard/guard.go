// Package guard implements tp.FirstParty: it decides whether a request's Authorization header
// has a token that allows the request.
//
// A header holds permission tokens, which the first party issued, and discharges from third
// parties. One good permission token is enough. A request goes through these steps:
//
//  1. Parse the header (header.go), unless it is in the cache (cache.go).
//  2. For each permission token, select current, unrevoked discharges (select.go, revoke.go).
//  3. Drop the tokens that would make the header too costly to verify (limits.go).
//  4. Have the user's Verifier check the signatures (verify.go), unless its result is cached
//     (verification.go).
//  5. Check the caveats against the request (verify.go). This is never cached.
//  6. Take the best of the tokens' outcomes (outcome.go). Either pass the request on with the
//     token's caveats (grant.go), or refuse it (denial.go).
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

// A Guard is a copy of a tp.FirstParty's settings, made for one request.
type Guard struct {
	Location    string
	Verifier    bundle.Verifier
	Leeway      time.Duration
	CacheFor    time.Duration
	Revocations Revocations
	Log         logrus.FieldLogger
	Access      func(*http.Request) macaroon.Access

	// FirstPartyID is the address of the FirstParty's Verifier field. It is only compared, so that one
	// FirstParty never uses another's cached verifications.
	FirstPartyID *bundle.Verifier
}

// Serve passes a request to next if a token grants it, and otherwise answers it.
func (g *Guard) Serve(w http.ResponseWriter, r *http.Request, next http.Handler) {
	o := g.evaluate(r)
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
	o := g.evaluate(r)
	if o.verdict == granted {
		return []byte(o.keyID), nil
	}
	denial := o.denial()
	if o.verdict == undischarged {
		denial.Wrapped = []error{ErrDischargeRequired}
	}
	return nil, &denial
}

// evaluate returns the best outcome among the request's tokens, and updates the cache.
func (g *Guard) evaluate(r *http.Request) outcome {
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

	// Cache the entry if it has new verifications or, without CacheFor, to save parsing.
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

// An evaluation is the working state for one request.
type evaluation struct {
	Guard  // copied, so that it can stay on the stack
	ctx    context.Context
	entry  *entry
	access macaroon.Access
	now    time.Time // the time used to select discharges

	revocationMemo map[string]revocationStatus // by ID, for discharges that several tokens use
	verifications  []*verification             // what to cache; nil if nothing new was verified
	best           outcome
}

// findBest finds the first token that grants the request, or else the best refusal.
func (ev *evaluation) findBest() {
	ev.now = ev.access.Now()
	var buffer [2]candidate // on the stack, for the usual header
	deferred := buffer[:0]
	for i := range ev.entry.permissions {
		c := candidate{permission: &ev.entry.permissions[i]}
		if refusal, ok := ev.selectDischarges(&c); !ok {
			ev.keepBestUnlessRevoked(c.permission, refusal)
			continue
		}
		c.cached = ev.entry.findVerification(&c)
		// A cached verification is used right away if it can be. It has to wait if an earlier token might
		// grant the request first, or if the limits might exclude this one.
		if c.cached == nil || len(deferred) > 0 || !ev.entry.alwaysFits {
			deferred = append(slices.Grow(deferred, len(ev.entry.permissions)-i), c)
			continue
		}
		ev.keepBestUnlessRevoked(c.permission, ev.outcomeOf(&c))
		if ev.best.verdict == granted {
			return
		}
	}

	fitting := withinLimits(deferred)
	if len(fitting) < len(deferred) {
		ev.best.keepBetter(outcome{verdict: invalid, reason: errHeaderTooLarge})
	}
	ev.verifySignatures(fitting)
	for i := range fitting {
		c := &fitting[i]
		ev.keepBestUnlessRevoked(c.permission, ev.outcomeOf(c))
		if ev.best.verdict == granted {
			return
		}
	}
}
