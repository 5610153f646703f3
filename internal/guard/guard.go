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

	// Owner is where the first party keeps its Verifier. It tells one from
	// another, even from a copy, and is never read.
	Owner *bundle.Verifier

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
	e, kept := headers.find(g.key(strings.Join(r.Header["Authorization"], ",")), g.CacheFor)
	t := trial{Guard: *g, ctx: r.Context(), entry: e}
	if len(e.permissions) == 0 {
		t.best = outcome{verdict: invalid, reason: errors.New("the request has no token of this first party")}
	} else if t.access = g.Access(r); token.IsNil(t.access) {
		t.best = outcome{verdict: misconfigured, reason: errors.New("the access function returned nil")}
	} else {
		t.run()
	}

	isNewGrant := t.best.verdict == granted && !kept
	if isNewGrant {
		headers.lastGranted(e.hash).Store(e.hash)
	}
	if e.shared && (t.yeses != nil || isNewGrant && g.CacheFor <= 0) {
		headers.add(e.with(t.yeses))
	}
	if t.best.verdict != granted {
		t.best.reason = errors.Join(e.leftOut, t.best.reason)
	}
	return t.best
}

// A trial is the judging of one request.
type trial struct {
	Guard  // a copy, so that neither leaves the stack
	ctx    context.Context
	entry  *entry
	access macaroon.Access
	now    time.Time // by which discharges are picked

	answers map[string]answer // of Revocations, on discharges that tokens share
	yeses   []*yes            // the entry's, with new ones; nil if there are none to add
	best    outcome
}

// run finds the first token that grants the request, or else the best refusal.
func (t *trial) run() {
	t.now = t.access.Now()
	var few [2]candidate // on the stack, for the usual header
	waiting := few[:0]
	for i := range t.entry.permissions {
		c := candidate{permission: &t.entry.permissions[i]}
		if refusal, ok := t.pair(&c); !ok {
			t.consider(c.permission, refusal)
			continue
		}
		c.yes = t.entry.yesFor(&c)
		// A kept yes is judged at once, unless an earlier token might grant first,
		// or later ones might push this one over the limits.
		if c.yes == nil || len(waiting) > 0 || !t.entry.fits {
			waiting = append(slices.Grow(waiting, len(t.entry.permissions)-i), c)
		} else if t.consider(c.permission, t.validate(&c, c.yes.caveats)) {
			return
		}
	}

	fitting := withinLimits(waiting)
	if len(fitting) < len(waiting) {
		t.best.consider(outcome{verdict: invalid, reason: errHeaderTooLarge})
	}
	t.verify(fitting)
	for i := range fitting {
		if c := &fitting[i]; t.consider(c.permission, t.conclude(c)) {
			return
		}
	}
}
