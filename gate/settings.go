package gate

import (
	"bytes"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/store/ledger"
	"github.com/macfly-go/tp/internal/token"
)

const (
	defaultLifetime = time.Hour
	defaultMaxBody  = 1 << 20

	// clockMargin is how far the clocks of gates that share a ledger may differ.
	clockMargin = 5 * time.Minute
	// memoryApprovals take about 15 MB.
	memoryApprovals = 100_000
)

func (g *Gate) check() error {
	switch {
	case g == nil || g.Location == "" || g.ThirdParty == "" || g.Caller == nil:
		return errors.New("the Gate needs a Location, a ThirdParty and a Caller")
	case g.Location == g.ThirdParty:
		return errors.New("Gate.ThirdParty is the gate's own Location, so a discharge would be taken for a token")
	case len(g.Key) != macaroon.EncryptionKeySize:
		return fmt.Errorf("Gate.Key has %d bytes, and needs %d", len(g.Key), macaroon.EncryptionKeySize)
	case g.Revocations != nil && token.IsNil(g.Revocations):
		return errors.New("Gate.Revocations is a nil pointer or function")
	case g.Lifetime < 0 || g.MaxBody < 0 || g.MaxShown < 0 || g.MaxShown > pin.MostShown:
		return fmt.Errorf("Gate.Lifetime, MaxBody and MaxShown must not be negative, nor MaxShown over %d", pin.MostShown)
	}
	return nil
}

// A policy is the conditions of one Require.
type policy struct {
	conditions []macaroon.Caveat
	encoded    string
	flaw       error
}

func newPolicy(conditions []macaroon.Caveat) *policy {
	saysWho := false
	for _, c := range conditions {
		switch c.(type) {
		case *caveats.Review, *caveats.User:
			saysWho = true
		case *caveats.Requester, *caveats.Action:
			return &policy{flaw: fmt.Errorf("a condition is a %s, which the gate writes itself", c.Name())}
		}
		if token.IsNil(c) {
			return &policy{flaw: errors.New("a condition is nil")}
		}
	}
	if !saysWho {
		return &policy{flaw: errors.New("the conditions need a Review or a User: with neither, callers could approve their own requests")}
	}
	encoded, err := macaroon.NewCaveatSet(conditions...).MarshalMsgpack()
	return &policy{slices.Clone(conditions), string(encoded), err}
}

// A memory is the default ledger. Its ID is pinned, since another process's does not
// know what this one has spent.
type memory struct {
	*ledger.Memory
	id string
}

func (g *Gate) ledger() (_ Ledger, id string) {
	if !token.IsNil(g.Ledger) {
		return g.Ledger, ""
	}
	if g.memory.Load() == nil {
		g.memory.CompareAndSwap(nil, &memory{ledger.NewMemory(memoryApprovals), rand.Text()})
	}
	m := g.memory.Load()
	return m, m.id
}

type derivedKey struct {
	from    macaroon.EncryptionKey
	signing macaroon.SigningKey
}

// signingKey signs approval tokens, and nothing else.
func (g *Gate) signingKey() (macaroon.SigningKey, error) {
	if d := g.derived.Load(); d != nil && bytes.Equal(d.from, g.Key) {
		return d.signing, nil
	}
	signing, err := hkdf.Key(sha256.New, g.Key, nil, "tp gate approval token", sha256.Size)
	if err == nil {
		g.derived.Store(&derivedKey{bytes.Clone(g.Key), signing})
	}
	return signing, err
}
