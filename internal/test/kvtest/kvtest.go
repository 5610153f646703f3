// Package kvtest is the suite that every kv.Store must pass, and their benchmark.
package kvtest

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/ledgertest"
	"github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
)

// Run tests a kind of store. Each call of open returns a new, empty one.
func Run(t *testing.T, open func(*testing.T) kv.Store) {
	for name, test := range map[string]func(*testing.T, kv.Store){
		"Model": testModel, "Expiry": testExpiry, "Race": testRace, "Copies": testCopies, "Cancel": testCancel,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, open(t))
		})
	}
}

// Swap fails the test unless the swap happens.
func Swap(t testing.TB, s kv.Store, bucket, key string, old, value []byte, lifetime time.Duration) {
	t.Helper()
	if swapped, err := s.CompareAndSwap(t.Context(), bucket, key, old, value, time.Now().Add(lifetime)); err != nil || !swapped {
		t.Fatalf("CompareAndSwap(%q, %q) = %v, %v", bucket, key, swapped, err)
	}
}

// WantValue fails the test unless Get returns want. Nil and empty differ.
func WantValue(t testing.TB, s kv.Store, bucket, key string, want []byte) {
	t.Helper()
	if got, err := s.Get(t.Context(), bucket, key); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("Get(%q, %q) = %#v, %v; want %#v", bucket, key, got, err, want)
	}
}

// WantList fails the test unless List returns want.
func WantList(t testing.TB, s kv.Store, buckets []string, after string, limit int, want ...kv.Entry) {
	t.Helper()
	got, err := s.List(t.Context(), buckets, after, limit)
	if err != nil || len(got)+len(want) > 0 && !reflect.DeepEqual(got, want) {
		t.Fatalf("List(%q, %q, %d) = %q, %v; want %q", buckets, after, limit, got, err, want)
	}
}

// testModel compares a store with a map, over random calls with awkward names.
func testModel(t *testing.T, s kv.Store) {
	random := rand.New(rand.NewPCG(1, 2))
	buckets := []string{"", "a", "ab", "}{a}", "\x00\xff"}
	keys := []string{"", "b", "B", "v", "b\x00", "bb", "-", "+", "(", "é", "\xff", "\xff\xff", "_a", "a b", "10", "9"}
	values := [][]byte{nil, {}, []byte("1"), []byte("0"), {0, 0xff}, bytes.Repeat([]byte("long"), 20_000)}
	lifetimes := []time.Duration{time.Hour, time.Hour, time.Minute, 100 * 365 * 24 * time.Hour, -time.Second}
	model := map[string]map[string][]byte{}
	for _, bucket := range buckets {
		model[bucket] = map[string][]byte{}
	}
	for range 600 {
		bucket, key, lifetime := pick(random, buckets), pick(random, keys), pick(random, lifetimes)
		old, value := model[bucket][key], pick(random, values)
		if random.IntN(3) == 0 {
			old = pick(random, values)
		}
		want := reflect.DeepEqual(old, model[bucket][key])
		if got, err := s.CompareAndSwap(t.Context(), bucket, key, old, value, time.Now().Add(lifetime)); err != nil || got != want {
			t.Fatalf("CompareAndSwap(%q, %q, %.9q, %.9q) = %v, %v; want %v", bucket, key, old, value, got, err, want)
		}
		if want {
			if model[bucket][key] = value; value == nil || lifetime < 0 {
				delete(model[bucket], key)
			}
		}
		WantValue(t, s, bucket, key, model[bucket][key])

		var listed []string
		var entries []kv.Entry
		after, limit := pick(random, keys), random.IntN(12)-1
		for range random.IntN(4) {
			bucket, count := pick(random, buckets), 0
			listed = append(listed, bucket)
			for _, key := range slices.Sorted(maps.Keys(model[bucket])) {
				if key > after && count < limit {
					entries, count = append(entries, kv.Entry{Bucket: bucket, Key: key, Value: model[bucket][key]}), count+1
				}
			}
		}
		WantList(t, s, listed, after, limit, entries...)
	}
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

// testExpiry sleeps, because a database has its own clock.
func testExpiry(t *testing.T, s kv.Store) {
	const short = time.Second
	x := []byte("x")
	Swap(t, s, "b", "shortened", nil, x, time.Hour)
	Swap(t, s, "b", "kept", nil, x, time.Hour)
	Swap(t, s, "b", "shortened", x, x, short)
	Swap(t, s, "b", "extended", nil, x, short)
	Swap(t, s, "b", "extended", x, x, time.Hour)
	for i := range 150 {
		Swap(t, s, "b", "a"+strconv.Itoa(i), nil, x, short)
	}
	time.Sleep(short + 50*time.Millisecond)

	WantValue(t, s, "b", "shortened", nil)
	for _, value := range [][]byte{x, nil} {
		if swapped, err := s.CompareAndSwap(t.Context(), "b", "a149", x, value, time.Now().Add(time.Hour)); swapped || err != nil {
			t.Errorf("swapping an expired value for %q = %v, %v", value, swapped, err)
		}
	}
	Swap(t, s, "b", "a147", nil, nil, time.Hour)
	Swap(t, s, "b", "a148", nil, []byte("y"), time.Hour)
	WantList(t, s, []string{"b"}, "", 3, kv.Entry{Bucket: "b", Key: "a148", Value: []byte("y")},
		kv.Entry{Bucket: "b", Key: "extended", Value: x}, kv.Entry{Bucket: "b", Key: "kept", Value: x})
}

// testRace has several writers count to a total. A swap that wins twice loses a step.
func testRace(t *testing.T, s kv.Store) {
	const writers, steps = 6, 15
	var group sync.WaitGroup
	for range writers {
		group.Go(func() {
			for done := 0; done < steps; {
				old, err := s.Get(t.Context(), "b", "count")
				swapped := false
				if err == nil {
					swapped, err = s.CompareAndSwap(t.Context(), "b", "count", old, append(bytes.Clone(old), '.'), time.Now().Add(time.Hour))
				}
				if err != nil {
					t.Error(err)
					return
				}
				if swapped {
					done++
				}
			}
		})
	}
	group.Wait()
	WantValue(t, s, "b", "count", bytes.Repeat([]byte("."), writers*steps))
}

func testCopies(t *testing.T, s kv.Store) {
	value := []byte("x")
	Swap(t, s, "b", "k", nil, value, time.Hour)
	got, _ := s.Get(t.Context(), "b", "k")
	listed, _ := s.List(t.Context(), []string{"b"}, "", 1)
	value[0], got[0], listed[0].Value[0] = '1', '2', '3'
	WantValue(t, s, "b", "k", []byte("x"))
}

func testCancel(t *testing.T, s kv.Store) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, getErr := s.Get(ctx, "b", "k")
	_, swapErr := s.CompareAndSwap(ctx, "b", "k", nil, []byte("x"), time.Now().Add(time.Hour))
	_, listErr := s.List(ctx, []string{"b"}, "", 1)
	if getErr == nil || swapErr == nil || listErr == nil {
		t.Errorf("with a cancelled context: %v, %v, %v", getErr, swapErr, listErr)
	}
	WantValue(t, s, "b", "k", nil)
}

// RunFaults tests a store in the database at address against a network that loses
// an answer, and then fails.
func RunFaults(t *testing.T, address string, connect func(address string) kv.Store) {
	relay := ledgertest.NewRelay(t, address)
	s, x := connect(relay.Addr), []byte("x")
	Swap(t, s, "b", "warm-up", nil, x, time.Hour)
	relay.LoseAnswerTo("unanswered")
	_, err := s.CompareAndSwap(t.Context(), "b", "unanswered", nil, x, time.Now().Add(time.Hour))
	testkit.ErrorIs(t, err, tp.ErrStoreUnavailable) // the swap happened, so a plain false would be untrue
	WantValue(t, s, "b", "unanswered", x)

	relay.Down.Store(true)
	_, err = s.Get(t.Context(), "b", "unanswered")
	testkit.ErrorIs(t, err, tp.ErrStoreUnavailable)
	_, err = s.List(t.Context(), []string{"b"}, "", 1)
	testkit.ErrorIs(t, err, tp.ErrStoreUnavailable)
}

// WantFixture checks a store that was loaded with its format's fixture.
func WantFixture(t *testing.T, s kv.Store) {
	t.Helper()
	entry := func(key, value string) kv.Entry { return kv.Entry{Bucket: "bucket", Key: key, Value: []byte(value)} }
	WantValue(t, s, "bucket", "a", []byte("first"))
	WantValue(t, s, "bucket", "b", nil)
	Swap(t, s, "bucket", "bb", nil, []byte("new"), time.Hour)
	WantList(t, s, []string{"bucket"}, "", 9, entry("a", "first"), entry("bb", "new"), entry("c", "last"))
}

// Benchmark fills a store as a busy inbox does: 110,000 entries, of which 100,000
// are in one bucket. It then lists 400 buckets at once, and swaps in the large one.
func Benchmark(b *testing.B, s kv.Store) {
	const workers = 16
	value := bytes.Repeat([]byte("x"), 400)
	var group sync.WaitGroup
	for worker := range workers {
		group.Go(func() {
			for i := worker; i < 110_000; i += workers {
				bucket := "large"
				if i < 10_000 {
					bucket = strconv.Itoa(i % 2000)
				}
				if _, err := s.CompareAndSwap(b.Context(), bucket, fmt.Sprintf("%032x", rand.Uint64()), nil, value, time.Now().Add(time.Hour)); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	group.Wait()
	buckets := []string{"large"}
	for i := range 399 {
		buckets = append(buckets, strconv.Itoa(1900+i)) // the first hundred have five entries each
	}
	b.Run("List", func(b *testing.B) {
		for b.Loop() {
			if entries, err := s.List(b.Context(), buckets, "", 100); err != nil || len(entries) != 600 {
				b.Fatal(len(entries), err)
			}
		}
	})
	b.Run("Swap", func(b *testing.B) {
		for b.Loop() {
			Swap(b, s, "large", fmt.Sprintf("%032x", rand.Uint64()), nil, value, time.Second)
		}
	})
}
