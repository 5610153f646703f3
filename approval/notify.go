package approval

import (
	"context"
	"errors"
	"net/url"
	"path"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/server/flow"
)

const notifyTimeout = 10 * time.Second

// A Request is a review after one change, for Page.Notify. Its text may hold what
// people typed, so escape it for wherever it goes.
type Request struct {
	ID  string // the FlowID of its events
	URL string // the absolute page, with no return_to; keep it out of logs

	State               State // [Waiting], [Approved], [Denied] or [Withdrawn]
	Description, Reason string
	Requester, DeniedBy string // each a Visitor's ID
	RequesterName       string
	ApprovedBy          []string // IDs, in order; none in the first notice
	Deadline            time.Time

	Purpose          string     // of the ticket's [caveats.Purpose]
	Service, Summary string     // of its [caveats.Action]; the detail appears only on the page
	Review           ReviewView // as the page shows it: people by name and address, and a denial's reason

	// Span is empty unless the ticket has a [caveats.Span]. Then an approval allows any number
	// of requests of the kind in Summary, and Span says in words for how long.
	Span string
}

func stateOf(outcome flow.Outcome) State {
	return map[flow.Outcome]State{"": Waiting, flow.Approved: Approved, flow.Refused: Denied, flow.Withdrawn: Withdrawn}[outcome]
}

// notifyChange calls Notify for a change that has just been stored. After the first notice, it stores
// whether that was sent, for the requester's page.
func (f *flowState) notifyChange(c *review.Change) {
	if f.Notify == nil {
		return
	}
	sent := f.notify(f.r.Context(), &c.Note, c.Kind.Outcome())
	if c.Kind != review.Asked {
		return
	}
	// If this write fails, the requester is merely told to pass on a link that was already sent.
	_, _, _ = f.commit(func() (*review.Change, error) {
		if f.note == nil {
			return nil, nil
		}
		next := &review.Change{Note: *f.note}
		next.Note.Notified, next.Note.NotifyingUntil = sent, time.Time{}
		return next, nil
	})
}

func (f *flowState) notify(ctx context.Context, n *review.Note, outcome flow.Outcome) (sent bool) {
	request := Request{
		ID: n.FlowID, URL: n.Link, State: stateOf(outcome), Description: safetext.CleanLines(n.Description), Reason: n.Reason,
		Requester: n.Visitor.ID, RequesterName: safetext.Clean(n.Visitor.Name), ApprovedBy: n.Approvers(review.Party.Identifier),
		Deadline: n.Deadline, Purpose: purposeOf(f.ticket.Caveats), Review: *reviewViewOf(f.terms, n), Span: f.grantedSpan(n),
	}
	if n.DeniedBy != nil {
		request.DeniedBy = n.DeniedBy.ID
	}
	if action := printableAction(f.terms.Action); action != nil {
		request.Service, request.Summary = action.Service, action.Summary
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), notifyTimeout)
	defer cancel()
	err := f.Notify(ctx, request)
	if err != nil {
		secrets := []string{n.Link, path.Base(n.Link)}
		if failed, ok := errors.AsType[*url.Error](err); ok { // a webhook's URL is its password
			secrets = append(secrets, failed.URL)
		}
		f.logError(logrus.ErrorLevel, "approval: Notify failed", err, secrets...)
	}
	return err == nil
}
