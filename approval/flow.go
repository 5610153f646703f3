package approval

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/macfly-go/tp"
	stored "github.com/macfly-go/tp/internal/server/flow"
)

const (
	// A try is lost only to another's change, and a review has few of those.
	maxTries      = 2 * maxVotes
	commitTimeout = 30 * time.Second
)

// A flow is what the store holds.
type flow struct {
	sealed  []byte
	note    *note        // nil until somebody has acted
	outcome tp.EventKind // empty while pending
}

// A change is a flow's next note, and its outcome if it ends there.
type change struct {
	note     note
	lifetime time.Duration
	outcome  tp.EventKind
	message  string
}

func (v *visit) read(ctx context.Context) error {
	sealed, outcome, err := v.TP.Note(ctx, v.ticket.UserSecret)
	if err != nil {
		return err
	}
	n, err := v.openNote(sealed)
	if err != nil && v.terms.needsReview() { // any other flow's note decides nothing
		return err
	}
	v.flow = flow{sealed, n, outcome}
	return nil
}

// commit stores the change that next gives for the flow as it stands, and returns
// it. If the flow moves on meanwhile, it asks next again. It returns nil once the
// flow is decided or next gives nil, and leaves v.flow up to date.
func (v *visit) commit(next func() *change) (*change, error) {
	// A second click cancels the first request, perhaps just as its change is stored.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(v.r.Context()), commitTimeout)
	defer cancel()
	if !v.terms.needsReview() {
		ctx = stored.WithDecisionByUpdate(ctx)
	}
	for range maxTries {
		if v.outcome != "" {
			return nil, nil
		}
		c, mark := next(), rand.Text()
		if c == nil {
			return nil, nil
		}
		c.note.Marks = append(slices.Clone(c.note.Marks), mark)
		swap, err := v.prepare(c)
		if err != nil {
			return nil, err
		}
		if err = v.TP.SwapNote(ctx, v.ticket.UserSecret, swap); err == nil {
			v.flow = flow{swap.New, &c.note, c.outcome}
			return c, nil
		}
		switch readErr := v.read(ctx); {
		case readErr == nil && v.note != nil && slices.Contains(v.note.Marks, mark):
			return c, nil // it was stored after all
		case !errors.Is(err, tp.ErrNoteChanged) && !errors.Is(err, tp.ErrAlreadyDecided):
			return nil, err
		case readErr != nil:
			return nil, readErr
		}
	}
	return nil, tp.ErrNoteChanged
}

// prepare makes one write of a change, so that the last approval and the discharge
// are stored together or not at all.
func (v *visit) prepare(c *change) (swap tp.NoteChange, err error) {
	swap = tp.NoteChange{Old: v.sealed, Lifetime: c.lifetime, Outcome: c.outcome, Message: c.message}
	if c.outcome == tp.EventApproved {
		subject := v.visitor
		if v.terms.needsReview() {
			subject = c.note.Visitor.visitor()
		}
		if swap.Caveats, err = v.dischargeCaveats(v.r, v.terms, subject, c.note.approvers(idOf)); err != nil {
			return swap, err
		}
	}
	swap.New, err = v.sealNote(c.note)
	return swap, err
}
