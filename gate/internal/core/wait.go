package core

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/gate/internal/waiting"
	"github.com/macfly-go/tp/internal/client/exchange"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	askTimeout      = 5 * time.Second
	claimTime       = askTimeout + 2*storeTimeout // after which another call may ask
	pauseTime       = 25 * time.Millisecond
	lastPollTimeout = time.Second
	refusalTime     = 5 * time.Minute
)

// notRun claims only what one call knows: another call may have run the same request.
const notRun = "this call has not run"

// A call is one request that the gate keeps waiting. Its methods are the actions of package waiting.
type call struct {
	*decision
	rules  waiting.Call
	client *tp.Client

	ctx     context.Context // ends when the caller leaves
	waitCtx context.Context // also ends with the wait, and when the gate drains

	slot    *slot
	record  *record
	token   string   // from Claim, for Ask
	outcome *Outcome // from the last action that had one
}

// wait gets the approval from the third party itself, while the caller waits.
func (d *decision) wait(ctx context.Context) *Outcome {
	reason, err := wire.Reason(d.Reason)
	if err != nil {
		return Failure(http.StatusBadRequest, wire.HeaderApprovalReason+": "+err.Error())
	}
	g := d.gate
	c := &call{decision: d, rules: waiting.Call{Reusable: d.Span > 0}, ctx: exchange.WithStrictAnswers(tp.ContextWithReason(ctx, reason))}
	keepLink := tp.WithReviewURLCallback(func(_ context.Context, link string) { c.record.Link = link })
	c.client = tp.NewClient(g.Location, append(slices.Clip(g.ClientOptions), keepLink)...)

	// A timer ends the wait, since the client stops holding its polls shortly before a deadline.
	var endWait context.CancelFunc
	c.waitCtx, endWait = context.WithCancel(c.ctx)
	defer endWait()
	defer time.AfterFunc(d.waitTime(ctx), endWait).Stop()
	defer context.AfterFunc(g.draining(), endWait)()

	action := waiting.Load
	for !action.Ends() {
		event := waiting.Event{Result: c.do(action), CallerLeft: ctx.Err() != nil}
		if c.record != nil {
			event.State, d.approvalID = c.record.State, c.record.ApprovalID
		}
		action = c.rules.Step(event)
	}
	return c.answer(action)
}

// waitTime ends before any deadline of the request, so that the caller still gets the link.
func (d *decision) waitTime(ctx context.Context) time.Duration {
	wait := min(d.gate.Wait, cmp.Or(d.MaxWait, d.gate.Wait))
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/10*9)
	}
	return wait
}

func (c *call) do(action waiting.Action) waiting.Result {
	switch action {
	case waiting.Load:
		return c.load()
	case waiting.Claim:
		return c.claim()
	case waiting.Pause:
		if !sleep(c.waitCtx, pauseTime) {
			return waiting.WaitEnded
		}
	case waiting.Ask:
		return c.ask()
	case waiting.Poll:
		return c.poll()
	case waiting.Save:
		return c.save()
	case waiting.Withdraw:
		_ = c.client.Withdraw(c.ctx, c.record.Pending) // failing that, the review expires unused
		c.outcome = cmp.Or(c.outcome, storeFailure(errors.New("the review could not be stored in time")))
	case waiting.Admit:
		return c.admitWaiting()
	case waiting.Remove:
		if c.slot.remove(c.ctx) != nil {
			return waiting.Failed // the outcome so far stands
		}
	}
	return waiting.Done
}

func (c *call) answer(action waiting.Action) *Outcome {
	switch {
	case action == waiting.AnswerWaiting:
		return stillWaiting(c.record.Link)
	case action == waiting.AnswerDenied:
		return &Outcome{Kind: Denied, Status: http.StatusForbidden, Message: c.record.Refusal, Cause: errDenied}
	case action == waiting.AnswerFailed && c.ctx.Err() != nil:
		return callerLeft(c.ctx)
	}
	return c.outcome
}

// errDenied keeps a reviewer's words, which may quote a link, out of the log.
var errDenied = errors.New("the review was refused")

func stillWaiting(link string) *Outcome {
	message := "this request has not run: it is waiting for approval"
	if link != "" {
		message += " at " + link
	}
	return &Outcome{
		Kind: Waiting, Status: http.StatusServiceUnavailable, Link: link, Cause: errors.New("the request is waiting for approval"),
		Message: message + " - send the same request again to go on waiting, or to run it once it is approved",
	}
}

func storeFailure(err error) *Outcome {
	return unavailable("the gate's store of waiting requests is unavailable, so "+notRun+"; send the same request again", err)
}

func thirdPartyFailure(err error) *Outcome {
	return unavailable("the third party, where requests are approved, is unavailable, so "+notRun+"; send the same request again", err)
}

func (c *call) fail(outcome *Outcome) waiting.Result {
	c.outcome = outcome
	return waiting.Failed
}

func (c *call) load() waiting.Result {
	var err error
	switch c.record, c.slot, err = c.gate.loadRecord(c.ctx, c.digest); {
	case err != nil:
		return c.fail(storeFailure(err))
	case c.record == nil:
		return waiting.NotFound
	}
	return waiting.Done
}

func (c *call) claim() waiting.Result {
	var failure *Outcome
	if c.token, failure = c.newToken(); failure != nil {
		return c.fail(failure)
	}
	c.record = &record{State: waiting.Asking, ApprovalID: c.approvalID, Boundary: c.Boundary, Expires: time.Now().Add(claimTime)}
	return c.save()
}

func (c *call) save() waiting.Result {
	switch saved, err := c.slot.save(c.ctx, c.record); {
	case err != nil:
		if c.outcome = storeFailure(err); c.slot.isUnchanged(c.ctx) {
			return waiting.NotStored
		}
		return waiting.Failed
	case !saved:
		return waiting.Conflict
	}
	return waiting.Done
}

// ask goes on if the caller leaves, since reviewers may already have been told.
func (c *call) ask() waiting.Result {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.ctx), askTimeout)
	defer cancel()
	pending, err := c.client.Start(ctx, c.token)
	if refusal, ok := errors.AsType[*tp.Error](err); ok && wire.IsVerdict(refusal.StatusCode) {
		outcome := &Outcome{Kind: Denied, Status: http.StatusForbidden, Message: "the third party will not review this request: " + refusal.Msg}
		if refusal.StatusCode == http.StatusTooManyRequests {
			outcome.Kind, outcome.Status = Failed, refusal.StatusCode
			outcome.RetryAfter, _ = tp.RetryAfter(err)
		}
		return c.fail(outcome)
	}
	if err != nil {
		return c.fail(thirdPartyFailure(err))
	}
	c.token, c.record.State, c.record.Pending, c.record.Expires = "", waiting.Open, pending, c.tokenExpires
	if page, ok := pending.UserURL(""); ok {
		c.record.Link, c.rules.ConfirmsAlone = page, true
	}
	if pending.Done() {
		return c.conclude(nil)
	}
	return waiting.Done
}

func (c *call) poll() waiting.Result {
	pending := c.record.Pending
	err := c.client.Resume(c.waitCtx, pending)
	if pending.Done() {
		return c.conclude(err)
	}
	// The answer may have been on its way as the wait ended. The third party repeats it
	// for only a minute, so fetch it now, even if the caller has left.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.ctx), lastPollTimeout)
	defer cancel()
	lastErr := c.client.Poll(ctx, pending)
	if pending.Done() {
		return c.conclude(lastErr)
	}
	if !errors.Is(err, context.Canceled) || errors.Is(err, exchange.ErrLastPollFailed) || lastErr != nil {
		outcome := thirdPartyFailure(safetext.Error(cmp.Or(lastErr, err), c.record.Link))
		outcome.Link = c.record.Link
		return c.fail(outcome)
	}
	return waiting.WaitEnded
}

// conclude turns the record into the result of a review that has ended.
func (c *call) conclude(err error) waiting.Result {
	r := c.record
	refusal, isRefusal := errors.AsType[*tp.Error](err)
	switch {
	case err == nil:
		r.State, r.Approval = waiting.Approved, r.Pending.Header()
		if latest := time.Now().Add(c.Span); c.Span > 0 && latest.Before(r.Expires) { // whatever the discharge allows
			r.Expires = latest
		}
	case isRefusal && refusal.StatusCode == http.StatusOK:
		r.State, r.Refusal, r.Expires = waiting.Refused, refusal.Msg, time.Now().Add(refusalTime)
	default:
		const message = "the review has expired, or the third party no longer knows it, so " + notRun + "; sending the same request again begins a new review"
		c.outcome = unavailable(message, safetext.Error(err, r.Link))
		return waiting.NotFound
	}
	r.Pending, r.Link = nil, ""
	return waiting.Done
}

// admitWaiting checks the caller again first, since a token can expire or be revoked during a wait.
func (c *call) admitWaiting() waiting.Result {
	caller, failure := c.Reauthenticate()
	if failure == nil && caller.ID != c.Caller.ID {
		failure = Failure(http.StatusUnauthorized, "the request's caller changed while it waited, so "+notRun)
	}
	if failure != nil {
		return c.fail(failure)
	}
	c.Caller = caller
	outcome, invalid := c.admit(c.ctx, c.record.Approval)
	if invalid != nil {
		c.outcome = Failure(http.StatusForbidden, invalid.Error()+", so "+notRun+"; sending the same request again begins a new review")
		return waiting.Invalid
	}
	switch c.outcome = outcome; outcome.Kind {
	case Run:
		outcome.Boundary = c.record.Boundary
		return waiting.Done
	case Used:
		outcome.Message = "another call has used this request's approval, so the request may have run; sending it again asks for a new approval"
		return waiting.Conflict
	}
	return waiting.Failed
}
