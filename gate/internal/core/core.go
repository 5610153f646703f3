// Package core decides whether a held request may run. It takes a caller, conditions, what
// is pinned and what is shown, and returns an outcome. It reads no HTTP request and writes
// no answer: package held does that for plain HTTP, and package proxy for MCP.
//
// An approval is a token that the gate made for one request (challenge.go), with the third
// party's discharge of it. The gate verifies both (verify.go), and then spends the token's
// ID in a ledger, so that it is good once (this file).
//
// The caller gets the discharge after a challenge. Or the gate gets it while the caller
// waits (wait.go), and stores the open review so that it outlives the call (record.go).
package core

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/macfly-go/tp/caveats"
)

// clockMargin is how far the clocks of gates that share a ledger may differ.
const clockMargin = 5 * time.Minute

// earlierTry goes with each refusal of an approval that the ledger was not asked about. Only
// the ledger knows whether an approval has been used.
const earlierTry = "an earlier try may have run"

// A Request is a held request, as the core needs it.
type Request struct {
	Caller *caveats.Requester
	Policy *Policy

	// Pin returns a digest of the context and of everything that an approval is bound to.
	Pin func(context ...string) []byte

	// Show returns what reviewers see. If that is over limit bytes, the request is refused.
	Show func(limit int) (summary, detail string)

	// Approval is the request's Approval header, if it has one.
	Approval string

	// The other fields are for a request that waits.

	// Reason is the caller's own words for reviewers.
	Reason string

	// MaxWait, if set, shortens the gate's Wait.
	MaxWait time.Duration

	// Span, if set, asks for an approval that is not spent, and so covers every request
	// with the same digest for that long.
	Span time.Duration

	// Boundary is that of a multipart body, if Pin leaves it out. The outcome has the one
	// that reviewers were shown, which an earlier call may have sent.
	Boundary string

	// Reauthenticate is called just before an approval is used. It returns the caller as
	// they are now, or the outcome that stops this call and leaves the approval unused.
	Reauthenticate func() (*caveats.Requester, *Outcome)
}

// CheckCaller takes the result of a Gate's Caller. It returns the caller, or else the
// outcome that stops the request.
func CheckCaller(caller *caveats.Requester, err error) (*caveats.Requester, *Outcome) {
	switch {
	case err != nil:
		return nil, InternalError(err)
	case caller == nil || caller.ID == "":
		return nil, Failure(http.StatusUnauthorized, "the request does not say who is calling")
	}
	return caller, nil
}

// Decide returns the outcome of a request. If that is Run, an approval has been spent,
// unless the request has a Span.
func (g *Gate) Decide(ctx context.Context, r *Request) *Outcome {
	if err := errors.Join(g.Check(), r.Policy.Err); err != nil {
		return InternalError(err)
	}
	if r.Span != 0 && (r.Span < time.Second || !g.Waits(r.Approval)) {
		return InternalError(errors.New("an approval of many requests must last a second or more, and needs a request that waits"))
	}
	_, ledgerID := g.ledger()
	d := &decision{gate: g, Request: *r, digest: r.Pin(g.Location, r.Policy.encoded, r.Caller.ID, ledgerID)}
	var outcome *Outcome
	var invalid error
	if g.Waits(r.Approval) {
		outcome = d.wait(ctx)
	} else if outcome, invalid = d.admit(ctx, r.Approval); invalid != nil {
		outcome = d.challenge(invalid)
	}
	if outcome.Kind == Run && ctx.Err() != nil {
		outcome = callerLeft(ctx)
	}
	outcome.ApprovalID = d.approvalID
	return outcome
}

// A decision is the work on one request.
type decision struct {
	gate *Gate
	Request
	digest       []byte
	approvalID   string
	tokenExpires time.Time // of the last token that newToken made
}

// admit verifies an approval and spends it. The error says why the text is no valid
// approval of the request, in which case a new one could help.
func (d *decision) admit(ctx context.Context, text string) (*Outcome, error) {
	a, err := d.verify(text)
	if err != nil {
		return nil, err
	}
	d.approvalID = a.id
	switch revoked, err := d.isRevoked(ctx, a); {
	case err != nil:
		return unavailable("revocations could not be checked, so this try did not run, though "+earlierTry+"; repeat it", err), nil
	case revoked:
		return nil, fmt.Errorf("approval %s has been revoked", a.id)
	}
	if ctx.Err() != nil {
		return callerLeft(ctx), nil
	}
	run := &Outcome{Kind: Run, ApprovedBy: a.approvedBy}
	if d.Span > 0 {
		return run, nil
	}
	ledger, _ := d.gate.ledger()
	switch first, err := ledger.Spend(ctx, a.id, a.expires.Add(clockMargin)); {
	case err != nil:
		return unavailable("the ledger of used approvals is unavailable, so this try did not run, though "+earlierTry+"; repeat it", err), nil
	case !first:
		const message = "this approval has been used, so the request may have run; to run it again, send it with no Approval header"
		return &Outcome{Kind: Used, Status: http.StatusConflict, Message: message}, nil
	}
	// If the ledger was so slow that the approval has expired, it may have forgotten an earlier use.
	if err := a.checkCaveats(d.Caller); err != nil {
		return nil, err
	}
	return run, nil
}

func (d *decision) isRevoked(ctx context.Context, a *approval) (revoked bool, err error) {
	if d.gate.Revocations == nil {
		return false, nil
	}
	if revoked, err = d.gate.Revocations.Revoked(ctx, a.id); revoked || err != nil {
		return revoked, err
	}
	return d.gate.Revocations.Revoked(ctx, a.discharge.UUID().String())
}
