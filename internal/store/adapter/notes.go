package adapter

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/store/secret"
)

// Notes adds the methods of tp.NoteStore to a tp.AtomicStore. It cannot change a
// flow's lifetime.
type Notes[D ~flow.Data] struct {
	Store Store[D]
	State *State
}

// SwapByPollSecret is atomic among the swaps of one State, and against any decision.
func (n Notes[D]) SwapByPollSecret(ctx context.Context, pollSecret string, note []byte, data *D, _ time.Duration) error {
	return n.swap(ctx, n.Store.GetByPollSecret, n.Store.UpdateByPollSecret, pollSecret, note, data)
}

// SwapByUserSecret is atomic in the same way as SwapByPollSecret.
func (n Notes[D]) SwapByUserSecret(ctx context.Context, userSecret string, note []byte, data *D, _ time.Duration) error {
	return n.swap(ctx, n.Store.GetByUserSecret, n.UpdateByUserSecret, userSecret, note, data)
}

func (n Notes[D]) swap(ctx context.Context, get getFunc[D], update updateFunc[D], flowSecret string, note []byte, data *D) error {
	unlock, err := n.State.swapLocks.Lock(ctx, string(flow.Data(*data).Ticket))
	if err != nil {
		return err
	}
	defer unlock()
	switch current, err := get(ctx, flowSecret); {
	case err != nil:
		return err
	case decided(current):
		return flow.ErrAlreadyDecided
	case !bytes.Equal(flow.Data(*current).ResponseBody, note):
		return flow.ErrNoteChanged
	}
	return update(ctx, flowSecret, data)
}

// UpdateByUserSecret calls the store's method, and remembers a decision for PeekByUserSecret.
func (n Notes[D]) UpdateByUserSecret(ctx context.Context, userSecret string, data *D) error {
	unlock, err := n.State.peekLocks.Lock(ctx, userSecret)
	if err != nil {
		return err
	}
	defer unlock()
	if err = n.Store.UpdateByUserSecret(ctx, userSecret, data); err == nil && decided(data) {
		n.State.liveReceipts().Add(secret.Sum(userSecret), receipt{expires: time.Now().Add(secret.Grace), decision: clone(data)})
	}
	return err
}

// PeekByUserSecret knows a collected flow only if it was decided here, by the same
// secret, in the last minute.
func (n Notes[D]) PeekByUserSecret(ctx context.Context, userSecret string) (*D, error) {
	data, err := n.Store.GetByUserSecret(ctx, userSecret)
	if !errors.Is(err, flow.ErrNotFound) {
		return data, err
	}
	unlock, lockErr := n.State.peekLocks.Lock(ctx, userSecret) // waits for an update that has yet to add its receipt
	if lockErr != nil {
		return nil, lockErr
	}
	defer unlock()
	if r, _ := n.State.receipt(userSecret); r.decision != nil {
		return new(D(*clone(r.decision))), nil
	}
	return nil, err
}
