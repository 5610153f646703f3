package storetest_test

import (
	"context"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/storetest"
)

func newMemoryStore(m tp.UserSecretMunger, lifetime time.Duration) *tp.MemoryStore {
	store := Must(tp.NewMemoryStore(m, 1000))
	store.Lifetime = lifetime
	return store
}

func TestMemoryStore(t *testing.T) {
	t.Parallel()
	storetest.Run(t, func(_ *testing.T, m tp.UserSecretMunger, lifetime time.Duration) tp.Store {
		return newMemoryStore(m, lifetime)
	})
}

func TestPlainStore(t *testing.T) {
	t.Parallel()
	storetest.Run(t, func(_ *testing.T, m tp.UserSecretMunger, lifetime time.Duration) tp.Store {
		return NewPlainStore(m, lifetime)
	})
}

// Each broken store is named for the subtest that must catch it.
var broken = map[string]func(*tp.MemoryStore) tp.Store{
	"RoundTrip":           func(s *tp.MemoryStore) tp.Store { return losesBodies{s} },
	"Secrets":             func(s *tp.MemoryStore) tp.Store { return mixesSecrets{s} },
	"Copies":              func(s *tp.MemoryStore) tp.Store { return &sharesData{MemoryStore: s} },
	"Delete":              func(s *tp.MemoryStore) tp.Store { return keepsFlows{s} },
	"Expiry":              func(s *tp.MemoryStore) tp.Store { s.Lifetime = time.Hour; return s },
	"FinalDecision":       func(s *tp.MemoryStore) tp.Store { return acceptsAll{s} },
	"RacingDecisions":     func(s *tp.MemoryStore) tp.Store { return checksThenWrites{s} },
	"RacingCollectors":    func(s *tp.MemoryStore) tp.Store { return ignoresKeys{s, "everyone's"} },
	"Redelivery":          func(s *tp.MemoryStore) tp.Store { return ignoresKeys{s, ""} },
	"DecisionAroundWait":  func(s *tp.MemoryStore) tp.Store { return neverHints{s} },
	"Notes":               func(s *tp.MemoryStore) tp.Store { return swapsBlindly{s} },
	"RacingNotes":         func(s *tp.MemoryStore) tp.Store { return swapsBlindly{s} },
	"NoteAfterCollection": func(s *tp.MemoryStore) tp.Store { return peeksAsGet{s} },
	"NoteLifetime":        func(s *tp.MemoryStore) tp.Store { return keepsLifetimes{s} },
}

func TestBrokenStoresFail(t *testing.T) {
	if name := os.Getenv("BROKEN_STORE"); name != "" {
		storetest.Run(t, func(_ *testing.T, m tp.UserSecretMunger, lifetime time.Duration) tp.Store {
			return broken[name](newMemoryStore(m, lifetime))
		})
		return
	}
	t.Parallel()
	for name := range broken {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cmd := exec.Command(os.Args[0], "-test.run=^TestBrokenStoresFail$/^"+name+"$")
			cmd.Env = append(os.Environ(), "BROKEN_STORE="+name)
			output, err := cmd.CombinedOutput()
			ErrorHas(t, err, "exit status 1")
			Has(t, string(output), "--- FAIL: TestBrokenStoresFail/"+name)
		})
	}
}

type losesBodies struct{ *tp.MemoryStore }

func (s losesBodies) UpdateByUserSecret(ctx context.Context, secret string, data *tp.StoreData) error {
	return s.MemoryStore.UpdateByUserSecret(ctx, secret, &tp.StoreData{Ticket: data.Ticket, ResponseStatus: data.ResponseStatus})
}

type mixesSecrets struct{ *tp.MemoryStore }

func (s mixesSecrets) GetByUserSecret(ctx context.Context, secret string) (*tp.StoreData, error) {
	if data, err := s.GetByPollSecret(ctx, secret); err == nil {
		return data, nil
	}
	return s.MemoryStore.GetByUserSecret(ctx, secret)
}

type sharesData struct {
	*tp.MemoryStore
	last *tp.StoreData
}

func (s *sharesData) Insert(ctx context.Context, data *tp.StoreData) (string, string, error) {
	s.last = data
	return s.MemoryStore.Insert(ctx, data)
}

func (s *sharesData) GetByUserSecret(context.Context, string) (*tp.StoreData, error) {
	return s.last, nil
}

type keepsFlows struct{ *tp.MemoryStore }

func (keepsFlows) DeleteByPollSecret(context.Context, string) error { return nil }

type acceptsAll struct{ *tp.MemoryStore }

func (acceptsAll) UpdateByPollSecret(context.Context, string, *tp.StoreData) error { return nil }

// checksThenWrites reads and writes in two steps, with time for a rival between.
type checksThenWrites struct{ *tp.MemoryStore }

func (s checksThenWrites) UpdateByPollSecret(ctx context.Context, secret string, data *tp.StoreData) error {
	current, _ := s.GetByPollSecret(ctx, secret)
	return writeLater(current, func() error { return s.MemoryStore.UpdateByPollSecret(ctx, secret, data) })
}

func (s checksThenWrites) UpdateByUserSecret(ctx context.Context, secret string, data *tp.StoreData) error {
	current, _ := s.GetByUserSecret(ctx, secret)
	return writeLater(current, func() error { return s.MemoryStore.UpdateByUserSecret(ctx, secret, data) })
}

func writeLater(current *tp.StoreData, write func() error) error {
	if current.ResponseStatus != 0 {
		return tp.ErrAlreadyDecided
	}
	time.Sleep(5 * time.Millisecond)
	_ = write()
	return nil
}

type ignoresKeys struct {
	*tp.MemoryStore
	key string
}

func (s ignoresKeys) Collect(ctx context.Context, secret, _ string) (*tp.StoreData, bool, error) {
	return s.MemoryStore.Collect(ctx, secret, s.key)
}

type neverHints struct{ *tp.MemoryStore }

func (neverHints) Watch(context.Context, string) (<-chan struct{}, func()) { return nil, func() {} }

type swapsBlindly struct{ *tp.MemoryStore }

func (s swapsBlindly) SwapByUserSecret(ctx context.Context, secret string, _ []byte, data *tp.StoreData, _ time.Duration) error {
	return s.UpdateByUserSecret(ctx, secret, data)
}

type peeksAsGet struct{ *tp.MemoryStore }

func (s peeksAsGet) PeekByUserSecret(ctx context.Context, secret string) (*tp.StoreData, error) {
	return s.GetByUserSecret(ctx, secret)
}

type keepsLifetimes struct{ *tp.MemoryStore }

func (s keepsLifetimes) SwapByUserSecret(ctx context.Context, secret string, note []byte, data *tp.StoreData, _ time.Duration) error {
	return s.MemoryStore.SwapByUserSecret(ctx, secret, note, data, 0)
}
