package approval

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval/internal/inbox"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/store/secret"
)

const (
	defaultReviewTime = time.Hour
	// A write is retried only when another change got in first, and a review has few changes.
	maxTries      = 2 * review.MaxVotes
	commitTimeout = 30 * time.Second
	// maxFirstNote leaves half of a note's 64 KiB for the votes.
	maxFirstNote = 32 << 10
)

var errTooLarge = errors.New("the request, with this account's groups, is too large to store")

// A flowState is one flow, as read for one HTTP request. Its methods ask package review what to
// change, store that, and then log it and notify reviewers.
type flowState struct {
	*Page
	r          *http.Request
	ticket     *ticket.Request
	terms      review.Terms
	userSecret string
	flowID     string

	visitor  *Visitor
	who      review.Actor
	remember bool // an approval would also give the client a cookie; see Page.Remember

	sealed  []byte       // the note as it is stored
	note    *review.Note // nil if the flow has none yet
	outcome flow.Outcome // empty while the flow is pending
	ended   *inbox.Item  // if the flow is gone, and the rest comes from the inbox
}

// newFlowState takes the ticket from a request that has passed through the middleware.
func (p *Page) newFlowState(r *http.Request) (flowState, error) {
	t, err := ticket.From(r.Context())
	if err != nil {
		return flowState{Page: p, r: r}, err
	}
	f := flowState{Page: p, r: r, ticket: t, terms: review.TermsOf(t.Caveats)}
	f.setSecret(t.UserSecret)
	return f, nil
}

func (f *flowState) setVisitor(v *Visitor) {
	f.visitor, f.who = v, review.Actor{Party: partyOf(v), Access: v.Access}
}

func (f *flowState) setSecret(userSecret string) {
	f.userSecret, f.flowID = userSecret, secret.EventID(userSecret, f.ticket.Sealed)
}

func (f *flowState) read(ctx context.Context) error {
	sealed, outcome, err := f.TP.Note(ctx, f.userSecret)
	if err != nil {
		return err
	}
	n, err := f.openNote(sealed)
	if err != nil && f.terms.NeedsReview() { // without a review, nothing depends on the note
		return err
	}
	f.sealed, f.note, f.outcome = sealed, n, flow.Outcome(outcome)
	return nil
}

// reason returns the reason that the client or the requester gave, if any.
func (f *flowState) reason() string {
	if f.note == nil {
		return f.ticket.Reason
	}
	return f.note.Reason
}

// applyPress stores, logs and announces whatever the press changes.
func (f *flowState) applyPress(press review.Press) error {
	reason := f.reason() // read now, since a decision without a review drops it from the note
	c, discharge, err := f.commit(func() (*review.Change, error) { return f.nextChange(press) })
	if c == nil {
		return err
	}
	f.saveChange(c)
	if c.Kind != review.Lapsed || f.openInbox() == nil { // an inbox logs each lapse, whoever finds it
		f.logChange(c, cmp.Or(c.Note.Reason, reason), discharge)
	}
	if c.Note.Asked() && c.Kind != review.Lapsed {
		f.notifyChange(c)
	}
	return nil
}

// nextChange calls [review.Step], and calls it again if it needs the application's input.
func (f *flowState) nextChange(press review.Press) (*review.Change, error) {
	c, err := review.Step(f.terms, f.note, f.who, press, time.Now())
	if !errors.Is(err, review.ErrNeedsAppInput) {
		return c, err
	}
	if press.AppInput, err = f.appInput(press.Decision); err != nil {
		return nil, err
	}
	if c, err = review.Step(f.terms, f.note, f.who, press, time.Now()); c != nil && f.remember {
		c.Note.Visitor, c.Note.RememberFrom, c.Note.RememberScope = f.who.Party, time.Now(), f.RememberScope
	}
	return c, err
}

// appInput calls the application's Describe and Caveats, for the requester if there is one.
func (f *flowState) appInput(decision review.Decision) (app *review.AppInput, err error) {
	app = &review.AppInput{Attest: f.Attest, ReviewTime: cmp.Or(f.ReviewTime, defaultReviewTime)}
	subject := f.visitor
	if f.note.Asked() {
		subject = visitorOf(f.note.Visitor)
	}
	if decision == review.Ask {
		if app.Note.Description, err = f.Describe(f.r, subject); err != nil {
			return nil, err
		}
		if app.Note.Link, err = f.link(); err != nil {
			return nil, err
		}
		if app.Note.FlowID = f.flowID; f.Notify != nil {
			app.Note.NotifyingUntil = time.Now().Add(notifyTimeout)
		}
	}
	app.Caveats, err = f.Caveats(f.r, subject)
	return app, err
}

// commit stores the change that next returns, with any discharge, in one compare-and-swap. If somebody
// else changed the flow first, it reads the flow and calls next again. It returns no change if the
// flow is already decided or next returns none. It keeps f up to date.
func (f *flowState) commit(next func() (*review.Change, error)) (*review.Change, string, error) {
	// A second click cancels the first request, which must still finish its write and notify.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(f.r.Context()), commitTimeout)
	defer cancel()
	for range maxTries {
		if f.outcome != "" {
			return nil, "", nil
		}
		c, err := next()
		if c == nil {
			return nil, "", err
		}
		writeID := rand.Text()
		c.Note.WriteIDs = append(slices.Clone(c.Note.WriteIDs), writeID)
		sealed, err := f.sealNote(c.Note)
		if c.Kind == review.Asked && len(sealed) > maxFirstNote {
			err = errTooLarge
		}
		if err != nil {
			return nil, "", err
		}
		discharge, err := f.ticket.Server.Change(ctx, f.userSecret, ticket.Change{
			Old: f.sealed, New: sealed, Overwrite: !f.terms.NeedsReview(),
			Lifetime: c.Lifetime, Outcome: c.Kind.Outcome(), Message: c.Message, Caveats: c.Caveats,
		})
		if err == nil {
			f.sealed, f.note, f.outcome = sealed, &c.Note, c.Kind.Outcome()
			return c, discharge, nil
		}
		switch readErr := f.read(ctx); {
		case readErr == nil && f.note != nil && slices.Contains(f.note.WriteIDs, writeID):
			return c, discharge, nil // the write succeeded, and only its answer was lost
		case !errors.Is(err, tp.ErrNoteChanged) && !errors.Is(err, tp.ErrAlreadyDecided):
			return nil, "", err
		case readErr != nil:
			return nil, "", readErr
		}
	}
	return nil, "", tp.ErrNoteChanged
}
