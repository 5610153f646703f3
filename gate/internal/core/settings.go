package core

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/store/ledger"
	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/kv"
)

const (
	defaultLifetime = time.Hour

	// memoryApprovals is the size of the default ledger, which then takes about 15 MB.
	memoryApprovals = 100_000
	// memoryRecords is the most bytes in the default store of waiting requests.
	memoryRecords = 256 << 20
)

// Of returns the core of a *gate.Gate. Package gate sets it, so that package proxy can
// reach the core with no exported method.
var Of func(gate any) *Gate

// A Gate is the settings of a gate.Gate, whose fields describe them, and its state.
type Gate struct {
	Location, ThirdParty string
	Key                  macaroon.EncryptionKey
	OldKeys              []macaroon.EncryptionKey
	Ledger               Ledger
	Revocations          tp.Revocations
	Lifetime             time.Duration
	MaxBody              int64
	MaxShown             int
	Wait                 time.Duration
	KV                   kv.Store
	ClientOptions        []tp.ClientOption

	*State
}

// A Ledger is a gate.Ledger.
type Ledger interface {
	Spend(ctx context.Context, id string, until time.Time) (first bool, err error)
}

// Check returns the first mistake in the settings.
func (g *Gate) Check() error {
	switch {
	case g.Location == "" || g.ThirdParty == "":
		return errors.New("the Gate needs a Location and a ThirdParty")
	case g.Location == g.ThirdParty:
		return errors.New("Gate.ThirdParty is the gate's own Location, so a discharge would be taken for a token")
	case len(g.Key) != macaroon.EncryptionKeySize:
		return fmt.Errorf("Gate.Key has %d bytes, and needs %d", len(g.Key), macaroon.EncryptionKeySize)
	case slices.ContainsFunc(g.OldKeys, func(key macaroon.EncryptionKey) bool { return len(key) != macaroon.EncryptionKeySize }):
		return fmt.Errorf("each of Gate.OldKeys needs %d bytes", macaroon.EncryptionKeySize)
	case g.Revocations != nil && token.IsNil(g.Revocations):
		return errors.New("Gate.Revocations is a nil pointer or function")
	case g.Lifetime < 0 || g.Wait < 0 || g.MaxBody < 0 || g.MaxShown < 0:
		return errors.New("Gate.Lifetime, Wait, MaxBody and MaxShown must not be negative")
	case g.MaxShown > pin.MostShownWaiting, g.MaxShown > pin.MostShown && g.Wait == 0:
		return fmt.Errorf("the Gate has a MaxShown over %d, or over %d with Wait", pin.MostShown, pin.MostShownWaiting)
	}
	return nil
}

// Waits reports whether the gate keeps a request with this Approval header waiting.
func (g *Gate) Waits(approval string) bool { return g.Wait > 0 && approval == "" }

// ShownLimit returns the most bytes of summary and detail that reviewers are shown of a
// request with this Approval header.
func (g *Gate) ShownLimit(approval string) int {
	if g.Waits(approval) {
		return cmp.Or(g.MaxShown, pin.MostShownWaiting)
	}
	return cmp.Or(g.MaxShown, pin.DefaultShown)
}

// Store returns the gate's KV, or else its own store in memory.
func (g *Gate) Store() kv.Store {
	if !token.IsNil(g.KV) {
		return g.KV
	}
	g.init()
	return g.memoryStore
}

// Keys returns the key that is shared with the third party, and then the old ones.
func (g *Gate) Keys() []macaroon.EncryptionKey {
	return append([]macaroon.EncryptionKey{g.Key}, g.OldKeys...)
}

// State is what a gate keeps between requests. The zero value is ready to use.
type State struct {
	once         sync.Once
	memoryLedger *ledger.Memory
	processID    string
	memoryStore  kv.Store
	drained      context.Context
	drain        context.CancelFunc

	derived atomic.Pointer[derivedKey]
	bodies  budget
}

func (s *State) init() {
	s.once.Do(func() {
		s.memoryLedger, s.processID = ledger.NewMemory(memoryApprovals), rand.Text()
		s.memoryStore = kv.NewMemory(memoryRecords)
		s.drained, s.drain = context.WithCancel(context.Background())
	})
}

// Drain ends every wait, and each later one as soon as it begins.
func (s *State) Drain() {
	s.init()
	s.drain()
}

func (s *State) draining() context.Context {
	s.init()
	return s.drained
}

// ledger returns the gate's ledger, and an ID that approvals are pinned to. The default
// ledger has an ID of its own, because no other process knows what it has spent.
func (g *Gate) ledger() (_ Ledger, id string) {
	if !token.IsNil(g.Ledger) {
		return g.Ledger, ""
	}
	g.init()
	return g.memoryLedger, g.processID
}

type derivedKey struct {
	from    macaroon.EncryptionKey
	signing macaroon.SigningKey
}

// signingKey derives from a shared key the one that signs approval tokens, and nothing else.
func (g *Gate) signingKey(shared macaroon.EncryptionKey) (macaroon.SigningKey, error) {
	if d := g.derived.Load(); d != nil && bytes.Equal(d.from, shared) {
		return d.signing, nil
	}
	signing, err := hkdf.Key(sha256.New, shared, nil, "tp gate approval token", sha256.Size)
	if err == nil {
		g.derived.Store(&derivedKey{bytes.Clone(shared), signing})
	}
	return signing, err
}
