// Package adapter adds the methods of tp.AtomicStore and tp.NoteStore to a user's own
// store. They are atomic only within one process. The type parameter D is always
// tp.StoreData, which this package cannot import.
package adapter

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/store/keylock"
	"github.com/macfly-go/tp/internal/store/secret"
	"github.com/macfly-go/tp/internal/store/wake"
)

const (
	rereadInterval = time.Second
	deleteTimeout  = 10 * time.Second
	maxReceipts    = 1 << 16
)

// A Store is a tp.Store without the methods of its UserSecretMunger.
type Store[D ~flow.Data] interface {
	Insert(context.Context, *D) (userSecret, pollSecret string, err error)
	GetByPollSecret(context.Context, string) (*D, error)
	GetByUserSecret(context.Context, string) (*D, error)
	UpdateByPollSecret(context.Context, string, *D) error
	UpdateByUserSecret(context.Context, string, *D) error
	DeleteByPollSecret(context.Context, string) error
	DeleteByUserSecret(context.Context, string) error
}

// Atomic turns a plain Store into a tp.AtomicStore. It cannot tell that two secrets
// belong to one flow, so it locks flows and wakes their polls by ticket.
type Atomic[D ~flow.Data] struct {
	Store[D]
	*State
}

// State is what the adapters of one third party share. Its zero value is ready.
type State struct {
	swapLocks, peekLocks, decideLocks, collectLocks keylock.Locks
	hub                                             wake.Hub

	once     sync.Once
	receipts *lru.Cache[secret.Hash, receipt]
}

// A receipt records, for a minute, that a secret decided or collected its flow. It
// answers for the flow once the plain store has deleted it.
type receipt struct {
	expires   time.Time
	data      *flow.Data // nil until collected
	collector secret.Hash
	deleted   bool // false if the store's delete returned an error

	decision *flow.Data // for PeekByUserSecret; apart from data, so that a user secret cannot collect it
}

type (
	getFunc[D any]    func(context.Context, string) (*D, error)
	updateFunc[D any] func(context.Context, string, *D) error
)

func (a Atomic[D]) GetByPollSecret(ctx context.Context, pollSecret string) (*D, error) {
	return a.get(ctx, a.Store.GetByPollSecret, pollSecret)
}

func (a Atomic[D]) GetByUserSecret(ctx context.Context, userSecret string) (*D, error) {
	return a.get(ctx, a.Store.GetByUserSecret, userSecret)
}

// get returns ErrNotFound for a missing flow, however the plain store reports one.
func (a Atomic[D]) get(ctx context.Context, get getFunc[D], flowSecret string) (*D, error) {
	data, err := get(ctx, flowSecret)
	if (err == nil && data != nil) || flow.IsTemporary(err) {
		return data, err
	}
	if _, ok := a.receipt(flowSecret); ok {
		return nil, flow.ErrCollected
	}
	if err == nil {
		return nil, flow.ErrNotFound
	}
	if errors.Is(err, flow.ErrNotFound) {
		return nil, err
	}
	return nil, fmt.Errorf("%w: %w", flow.ErrNotFound, err)
}

func (a Atomic[D]) UpdateByPollSecret(ctx context.Context, pollSecret string, data *D) error {
	return a.update(ctx, a.GetByPollSecret, a.Store.UpdateByPollSecret, pollSecret, data)
}

func (a Atomic[D]) UpdateByUserSecret(ctx context.Context, userSecret string, data *D) error {
	return a.update(ctx, a.GetByUserSecret, a.Store.UpdateByUserSecret, userSecret, data)
}

// update locks by the ticket in data, which the TP never changes.
func (a Atomic[D]) update(ctx context.Context, get getFunc[D], update updateFunc[D], flowSecret string, data *D) error {
	ticket := string(flow.Data(*data).Ticket)
	unlock, err := a.decideLocks.Lock(ctx, ticket)
	if err != nil {
		return err
	}
	defer unlock()
	current, err := get(ctx, flowSecret)
	if err != nil {
		return err
	}
	if decided(current) {
		return flow.ErrAlreadyDecided
	}
	if err := update(ctx, flowSecret, data); err != nil || !decided(data) {
		return err
	}
	// If a poll has already collected the flow, keep its receipt.
	a.liveReceipts().ContainsOrAdd(secret.Sum(flowSecret), receipt{expires: time.Now().Add(secret.Grace)})
	a.hub.Notify(ticket)
	return nil
}

func (a Atomic[D]) Collect(ctx context.Context, pollSecret, idempotencyKey string) (*D, bool, error) {
	unlock, err := a.collectLocks.Lock(ctx, pollSecret)
	if err != nil {
		return nil, false, err
	}
	defer unlock()
	collector := secret.Collector(idempotencyKey)
	r, _ := a.receipt(pollSecret)
	if !r.deleted {
		data, err := a.GetByPollSecret(ctx, pollSecret)
		switch {
		case err == nil && decided(data):
			data, err = a.deleteAndRemember(ctx, pollSecret, data, collector)
			return data, false, err
		case r.data == nil || !errors.Is(err, flow.ErrNotFound):
			return nil, false, err
		}
		// An earlier delete returned an error, but the flow is gone, so it worked.
	}
	if !r.collector.Equal(collector) {
		return nil, false, flow.ErrCollected
	}
	return new(D(*r.data)), r.deleted, nil
}

// deleteAndRemember deletes a decided flow from the plain store, and keeps its receipt.
func (a Atomic[D]) deleteAndRemember(ctx context.Context, pollSecret string, data *D, collector secret.Hash) (*D, error) {
	kept := clone(data)
	// A client that hangs up now must not cut the delete short.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), deleteTimeout)
	defer cancel()
	err := a.DeleteByPollSecret(ctx, pollSecret)
	if !errors.Is(err, flow.ErrNotFound) { // ErrNotFound means that another replica collected it
		a.liveReceipts().Add(secret.Sum(pollSecret), receipt{expires: time.Now().Add(secret.Grace), data: kept, collector: collector, deleted: err == nil})
	}
	if err != nil {
		return nil, err
	}
	return data, nil
}

// Watch also sends a hint each second, so that a poll finds the decisions of other replicas.
func (a Atomic[D]) Watch(ctx context.Context, pollSecret string) (<-chan struct{}, func()) {
	var ticket string
	if data, err := a.GetByPollSecret(ctx, pollSecret); err == nil {
		ticket = string(flow.Data(*data).Ticket)
	}
	hints, stop := a.hub.Watch(ticket)
	stopped := make(chan struct{})
	go func() {
		for {
			select {
			case <-time.After(rereadInterval):
				wake.Hint(hints)
			case <-stopped:
				return
			}
		}
	}()
	return hints, func() { stop(); close(stopped) }
}

func (s *State) receipt(flowSecret string) (receipt, bool) {
	r, ok := s.liveReceipts().Peek(secret.Sum(flowSecret))
	if !ok || !time.Now().Before(r.expires) {
		return receipt{}, false
	}
	return r, true
}

// liveReceipts removes the expired receipts, and returns the rest.
func (s *State) liveReceipts() *lru.Cache[secret.Hash, receipt] {
	s.once.Do(func() {
		s.receipts, _ = lru.New[secret.Hash, receipt](maxReceipts) // fails only for a size below 1
	})
	for {
		key, r, ok := s.receipts.GetOldest()
		if !ok || time.Now().Before(r.expires) {
			return s.receipts
		}
		s.receipts.Remove(key)
	}
}

func decided[D ~flow.Data](data *D) bool { return flow.Data(*data).ResponseStatus != 0 }

func clone[D ~flow.Data](data *D) *flow.Data {
	d := flow.Data(*data)
	d.Ticket, d.ResponseBody = bytes.Clone(d.Ticket), bytes.Clone(d.ResponseBody)
	return &d
}
