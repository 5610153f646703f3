package inbox

import (
	"context"
	"crypto/subtle"
	"errors"
	"time"

	"github.com/macfly-go/tp/internal/server/flow"
)

// maxWatched bounds the flows of which a replica remembers when they were last pending.
const maxWatched = 1 << 15

// Find returns the review whose link has the secret, or nil. It is for the caller to
// judge who may see it.
func (in *Inbox) Find(ctx context.Context, userSecret string) (*Item, error) {
	found, err := in.loadByFlow(ctx, userSecret)
	if found == nil || subtle.ConstantTimeCompare([]byte(found.UserSecret), []byte(userSecret)) != 1 {
		return nil, err
	}
	it, err := in.refresh(ctx, found.Item)
	if err != nil || in.expired(it) {
		return nil, err
	}
	return &it, nil
}

// Check saves any news of the review whose flow has the secret, which may be a poll's.
func (in *Inbox) Check(ctx context.Context, flowSecret string) error {
	found, err := in.loadByFlow(ctx, flowSecret)
	if found != nil {
		_, err = in.refresh(ctx, found.Item)
	}
	return err
}

// SawPending notes that the flow with the secret was still undecided at that time.
func (in *Inbox) SawPending(flowSecret string, at time.Time) {
	in.lastPending.Add(flowName(flowSecret), at)
}

// refresh brings an open item up to date with its flow, and has any news saved.
func (in *Inbox) refresh(ctx context.Context, it Item) (Item, error) {
	if it.Outcome != "" {
		return it, nil
	}
	before := time.Now()
	note, outcome, err := in.ReadFlow(ctx, it.UserSecret)
	next := it
	switch now := time.Now(); {
	case errors.Is(err, flow.ErrNotFound):
		next = it.Discover(in.outcomeOfGone(it, now), now)
	case err != nil:
		return it, err
	default:
		if note.Asked() { // an application that decides the flow itself may drop the note
			next = it.withNote(note)
		}
		if next = next.Discover(OutcomeOf(outcome, &next.Note, before), now); next.Outcome == "" {
			in.SawPending(it.UserSecret, before)
		}
	}
	if next.supersedes(it) {
		in.Save(next)
	}
	return next, nil
}

// outcomeOfGone judges an open item whose flow has left the store. A decided flow stays
// for Grace, so one that was pending more recently than that was never decided.
func (in *Inbox) outcomeOfGone(it Item, now time.Time) Outcome {
	switch pendingAt, seen := in.lastPending.Get(flowName(it.UserSecret)); {
	case now.Before(it.Note.Deadline):
		return Unknown
	case seen && now.Sub(pendingAt) < in.Grace:
		return Lapsed
	}
	return PresumedLapsed
}

// expired reports whether the item is older than History, which may have been shortened since it was saved.
func (in *Inbox) expired(it Item) bool { return time.Since(it.endsAt()) >= in.History }
