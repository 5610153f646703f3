package kv_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp/internal/test/kvtest"
	"github.com/macfly-go/tp/kv"
)

func TestMemory(t *testing.T) {
	kvtest.Run(t, func(*testing.T) kv.Store { return kv.NewMemory(0) })
}

func TestFullMemoryRefusesAndEvictsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, value := kv.NewMemory(2500), make([]byte, 1000)
		kvtest.Swap(t, s, "b", "1", nil, value, time.Minute)
		kvtest.Swap(t, s, "b", "2", nil, value, time.Hour)
		swapped, err := s.CompareAndSwap(t.Context(), "b", "3", nil, value, time.Now().Add(time.Hour))
		if swapped || err == nil || !strings.Contains(err.Error(), "full") {
			t.Fatalf("a full store answers %v, %v", swapped, err)
		}
		if swapped, err := s.CompareAndSwap(t.Context(), "b", "1", value, make([]byte, 2000), time.Now().Add(time.Hour)); swapped || err == nil {
			t.Fatalf("growing a value in a full store answers %v, %v", swapped, err)
		}
		kvtest.WantValue(t, s, "b", "1", value)

		// Replacing needs no room. Deleting and expiring give it back.
		kvtest.Swap(t, s, "b", "2", value, value, time.Hour)
		kvtest.Swap(t, s, "b", "2", value, nil, 0)
		kvtest.Swap(t, s, "b", "3", nil, value, time.Hour)
		time.Sleep(time.Minute)
		kvtest.Swap(t, s, "other", "4", nil, value, time.Hour)
	})
}

func BenchmarkMemory(b *testing.B) { kvtest.Benchmark(b, kv.NewMemory(0)) }
