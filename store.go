package tp

import (
	"context"
	"time"
)

// StoreData is what a store keeps for one flow.
type StoreData struct {
	Ticket         []byte
	ResponseStatus int // zero while undecided
	ResponseBody   []byte
}

// A Store keeps flows between requests. Each flow has two unguessable, URL-safe
// secrets: one for the client's polls and one for the user's page. Neither may
// work in place of the other.
//
// A Store is safe for concurrent use, copies what it is given and what it
// returns, and lets flows expire. It reports absence with [ErrNotFound], and an
// outage with [ErrStoreUnavailable]. Any other error from a Get is logged and
// taken for absence, which ends the client's flow.
//
// With a Store that is not an [AtomicStore], a [TP] ensures that each flow is decided once and collected
// once, but only within its own process. Package storetest checks a store of either kind.
type Store interface {
	// Insert adds a flow and returns its secrets.
	Insert(context.Context, *StoreData) (userSecret, pollSecret string, err error)

	GetByPollSecret(context.Context, string) (*StoreData, error)
	GetByUserSecret(context.Context, string) (*StoreData, error)

	// Either update replaces the data of a flow that exists.
	UpdateByPollSecret(context.Context, string, *StoreData) error
	UpdateByUserSecret(context.Context, string, *StoreData) error

	// Either delete removes the whole flow.
	DeleteByPollSecret(context.Context, string) error
	DeleteByUserSecret(context.Context, string) error

	UserSecretMunger
}

// An AtomicStore is a [Store] that replicas can share: each flow is decided once and collected once, and a
// decision wakes held polls on every replica. The built-in stores are AtomicStores. A [TP] reads results
// with Collect, not Get, so a type that embeds one to change its data must override Collect.
type AtomicStore interface {
	Store

	// Either update is one atomic step, which returns [ErrAlreadyDecided] and
	// changes nothing if the flow's ResponseStatus is not zero. An update that
	// decides the flow leaves it at least a minute to live.
	UpdateByPollSecret(context.Context, string, *StoreData) error
	UpdateByUserSecret(context.Context, string, *StoreData) error

	// Collect returns nil while the flow is undecided. Afterwards it returns
	// the flow's data to exactly one caller, in one atomic step. For the next
	// minute a call with the same idempotency key, unless that is empty, gets
	// the data with again set; every other call on the flow gets an error that
	// matches both [ErrNotFound] and [ErrAlreadyDecided]. Then the flow is gone.
	Collect(ctx context.Context, pollSecret, idempotencyKey string) (data *StoreData, again bool, err error)

	// Watch returns a channel that receives when the flow may have changed, until stop is called. The
	// caller watches first, then reads, then waits. Extra hints are harmless. A store that can lose hints
	// must also send them on a timer.
	Watch(ctx context.Context, pollSecret string) (hints <-chan struct{}, stop func())
}

// A NoteStore is an [AtomicStore] that keeps the notes of [TP.SwapNote] for all the
// replicas that share it. The built-in stores are NoteStores. A pending flow's note
// is its ResponseBody.
type NoteStore interface {
	AtomicStore

	// Either swap is the matching update with one more condition, checked in the same atomic step. Unless
	// the flow's ResponseBody equals note, it returns [ErrNoteChanged] and changes nothing. Nil equals
	// empty. A positive lifetime makes the flow expire that long from now, even if that is sooner than
	// before.
	SwapByPollSecret(ctx context.Context, pollSecret string, note []byte, data *StoreData, lifetime time.Duration) error
	SwapByUserSecret(ctx context.Context, userSecret string, note []byte, data *StoreData, lifetime time.Duration) error

	// PeekByUserSecret is GetByUserSecret, except that it also returns the flow's
	// data in the minute after collection.
	PeekByUserSecret(ctx context.Context, userSecret string) (*StoreData, error)
}
