package tp

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/macfly-go/tp/internal/keylock"
	"github.com/macfly-go/tp/internal/secret"
	"github.com/macfly-go/tp/internal/wake"
)

const (
	adapterRereadInterval = time.Second
	adapterDeleteTimeout  = 10 * time.Second
	adapterMaxReceipts    = 1 << 16
)

// An adapter makes a plain Store an AtomicStore within one TP. All that a
// flow's two secrets are known to share is the ticket, so decisions lock and
// wake by ticket.
type adapter struct {
	Store
	*adapterState
}

type adapterState struct {
	deciding, collecting keylock.Locks
	hub                  wake.Hub

	once     sync.Once
	receipts *lru.Cache[secret.Hash, receipt]
}

// A receipt stands in for a flow that the plain store has deleted, for a minute
// after a secret was used to decide or collect it.
type receipt struct {
	expires   time.Time
	data      *StoreData // nil until collected
	collector secret.Hash
	deleted   bool // for certain
}

type (
	getFunc    func(context.Context, string) (*StoreData, error)
	updateFunc func(context.Context, string, *StoreData) error
)

func (a adapter) GetByPollSecret(ctx context.Context, pollSecret string) (*StoreData, error) {
	return a.get(ctx, a.Store.GetByPollSecret, pollSecret)
}

func (a adapter) GetByUserSecret(ctx context.Context, userSecret string) (*StoreData, error) {
	return a.get(ctx, a.Store.GetByUserSecret, userSecret)
}

// get turns a plain store's own ways of saying "absent" into ErrNotFound.
func (a adapter) get(ctx context.Context, get getFunc, text string) (*StoreData, error) {
	data, err := get(ctx, text)
	if err == nil && data != nil || isTemporary(err) {
		return data, err
	}
	if _, ok := a.receipt(text); ok {
		return nil, errCollected
	}
	if err == nil {
		return nil, ErrNotFound
	}
	if errors.Is(err, ErrNotFound) {
		return nil, err
	}
	return nil, fmt.Errorf("%w: %w", ErrNotFound, err)
}

func (a adapter) UpdateByPollSecret(ctx context.Context, pollSecret string, data *StoreData) error {
	return a.update(ctx, a.GetByPollSecret, a.Store.UpdateByPollSecret, pollSecret, data)
}

func (a adapter) UpdateByUserSecret(ctx context.Context, userSecret string, data *StoreData) error {
	return a.update(ctx, a.GetByUserSecret, a.Store.UpdateByUserSecret, userSecret, data)
}

// update relies on the TP to leave the ticket as it is.
func (a adapter) update(ctx context.Context, get getFunc, update updateFunc, text string, data *StoreData) error {
	ticket := string(data.Ticket)
	unlock, err := a.deciding.Lock(ctx, ticket)
	if err != nil {
		return err
	}
	defer unlock()
	current, err := get(ctx, text)
	if err != nil {
		return err
	}
	if current.ResponseStatus != 0 {
		return ErrAlreadyDecided
	}
	if err := update(ctx, text, data); err != nil {
		return err
	}
	// A poll may have collected already, and its receipt is the one to keep.
	a.liveReceipts().ContainsOrAdd(secret.Sum(text), receipt{expires: time.Now().Add(secret.Grace)})
	a.hub.Notify(ticket)
	return nil
}

func (a adapter) Collect(ctx context.Context, pollSecret, idempotencyKey string) (*StoreData, bool, error) {
	unlock, err := a.collecting.Lock(ctx, pollSecret)
	if err != nil {
		return nil, false, err
	}
	defer unlock()
	collector := secret.Collector(idempotencyKey)
	r, _ := a.receipt(pollSecret)
	if !r.deleted {
		data, err := a.GetByPollSecret(ctx, pollSecret)
		switch {
		case err == nil && data.ResponseStatus != 0:
			data, err = a.take(ctx, pollSecret, data, collector)
			return data, false, err
		case r.data == nil || !errors.Is(err, ErrNotFound):
			return nil, false, err
		}
		// The delete that reported an error did take effect.
	}
	if !r.collector.Equal(collector) {
		return nil, false, errCollected
	}
	return r.data, r.deleted, nil
}

// take deletes a decided flow from the plain store, and keeps its receipt.
func (a adapter) take(ctx context.Context, pollSecret string, data *StoreData, collector secret.Hash) (*StoreData, error) {
	data = &StoreData{bytes.Clone(data.Ticket), data.ResponseStatus, bytes.Clone(data.ResponseBody)}
	// A client that hangs up now must not cut the delete short.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), adapterDeleteTimeout)
	defer cancel()
	err := a.DeleteByPollSecret(ctx, pollSecret)
	if !errors.Is(err, ErrNotFound) { // or else another replica has collected it
		a.liveReceipts().Add(secret.Sum(pollSecret), receipt{time.Now().Add(secret.Grace), data, collector, err == nil})
	}
	if err != nil {
		return nil, err
	}
	return data, nil
}

// Watch adds a timer, which finds the decisions that other replicas make.
func (a adapter) Watch(ctx context.Context, pollSecret string) (<-chan struct{}, func()) {
	var ticket string
	if data, err := a.GetByPollSecret(ctx, pollSecret); err == nil {
		ticket = string(data.Ticket)
	}
	hints, stop := a.hub.Watch(ticket)
	stopped := make(chan struct{})
	go func() {
		for {
			select {
			case <-time.After(adapterRereadInterval):
				wake.Hint(hints)
			case <-stopped:
				return
			}
		}
	}()
	return hints, func() { stop(); close(stopped) }
}

func (s *adapterState) receipt(text string) (receipt, bool) {
	r, ok := s.liveReceipts().Peek(secret.Sum(text))
	if !ok || !time.Now().Before(r.expires) {
		return receipt{}, false
	}
	return r, true
}

// liveReceipts returns the receipts, less those that have expired.
func (s *adapterState) liveReceipts() *lru.Cache[secret.Hash, receipt] {
	s.once.Do(func() {
		s.receipts, _ = lru.New[secret.Hash, receipt](adapterMaxReceipts) // fails only for a size below 1
	})
	for {
		key, r, ok := s.receipts.GetOldest()
		if !ok || time.Now().Before(r.expires) {
			return s.receipts
		}
		s.receipts.Remove(key)
	}
}
