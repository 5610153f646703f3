package tp

import (
	"context"
	"errors"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/server/hold"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/store/adapter"
	"github.com/macfly-go/tp/internal/wire"
)

// The protocol's paths, below a third party's location.
const (
	InitPath       = wire.InitPath       // "/.well-known/macfly/3p"
	PollPathPrefix = wire.PollPathPrefix // "/.well-known/macfly/3p/poll/"
)

// A TP is a third party: the server that discharges tickets. Use it as a
// literal, and do not copy it once it is in use. Its fields may be set after
// its handlers are built, but not while they serve.
type TP struct {
	// Location is this third party's URL, as caveats name it.
	Location string

	// Key is the 32-byte key that tickets are sealed with.
	Key macaroon.EncryptionKey

	// OldKeys still open tickets, so that Key can rotate.
	OldKeys []macaroon.EncryptionKey

	// Store keeps flows. With none, only immediate discharges are served.
	Store Store

	// ReturnToOrigins lists where [TP.ReturnTo] may lead, each as in
	// "https://app.example.com". Empty allows nowhere.
	ReturnToOrigins []string

	// MaxWait is the longest that a poll is held. Zero means 25 seconds, and a
	// negative value holds none.
	MaxWait time.Duration

	// Strict makes RespondDischarge and RespondPoll answer 500 unless
	// [ClearCaveats] has passed for the request, so that a handler cannot forget it.
	// It does not cover a user page that decides by [TP.DischargeUserInteractive] or
	// [TP.SwapNote], which can approve a ticket whose caveats nobody has cleared.
	Strict bool

	// OnEvent, if set, is called for each [Event], with the context of the
	// request or call that caused it. That caller waits, and calls may overlap.
	OnEvent func(context.Context, Event)

	// Log, if set, gets one line for each [Event].
	Log logrus.FieldLogger

	adapter adapter.State
	held    hold.Polls
}

var errNoStore = errors.New("TP.Store is nil, so only immediate discharges can be served")

// store returns Store with the abilities of an AtomicStore.
func (tp *TP) store() (AtomicStore, error) {
	switch store := tp.Store.(type) {
	case nil:
		return nil, errNoStore
	case AtomicStore:
		return store, nil
	default:
		return struct {
			adapter.Atomic[StoreData]
			UserSecretMunger
		}{adapter.Atomic[StoreData]{Store: store, State: &tp.adapter}, store}, nil
	}
}

// noteMethods are the NoteStore methods that the adapter provides for any other store.
type noteMethods interface {
	UpdateByUserSecret(context.Context, string, *StoreData) error
	SwapByPollSecret(context.Context, string, []byte, *StoreData, time.Duration) error
	SwapByUserSecret(context.Context, string, []byte, *StoreData, time.Duration) error
	PeekByUserSecret(context.Context, string) (*StoreData, error)
}

func (tp *TP) notes(store AtomicStore) noteMethods {
	if notes, ok := store.(NoteStore); ok {
		return notes
	}
	return adapter.Notes[StoreData]{Store: store, State: &tp.adapter}
}

// open decrypts a ticket, and returns a context that carries it.
func (tp *TP) open(ctx context.Context, sealed []byte) (*ticket.Request, error) {
	t, err := ticket.Open(tp.Location, tp.Key, tp.OldKeys, sealed)
	if err != nil {
		return nil, err
	}
	return &ticket.Request{Context: ctx, Ticket: t, Server: (*ticketServer)(tp)}, nil
}

// Drain answers the held polls with 202 and holds no more, so that a server can
// stop at once and its clients move to another replica. Pass it to
// [http.Server.RegisterOnShutdown].
func (tp *TP) Drain() { tp.held.Drain() }
