package testkit

import (
	"errors"
	"os"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"
)

// NoError ends the test if there is an error.
func NoError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test unless the values are deeply equal.
func Equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// ErrorIs fails the test unless err matches target.
func ErrorIs(t testing.TB, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Errorf("got error %v, want %v", err, target)
	}
}

// ErrorHas ends the test if there is no error, and fails it if a part is missing.
func ErrorHas(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("got no error, want one with %q", parts)
	}
	Has(t, err.Error(), parts...)
}

// Has fails the test unless text has every part.
func Has(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from: %s", part, text)
		}
	}
}

// Lacks fails the test if text has any of the parts.
func Lacks(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%q should not be in: %s", part, text)
		}
	}
}

// Eventually waits for a condition that no channel announces, such as the state
// of another process.
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Missing skips a test that needs a Debian package. In CI it fails instead.
func Missing(t testing.TB, program, debianPackage string) {
	t.Helper()
	stop := t.Skipf
	if os.Getenv("CI") == "true" {
		stop = t.Fatalf
	}
	stop("%s was not found; install it, on Debian with: apt-get install %s", program, debianPackage)
}

// LiveMemory returns the bytes of heap and of stacks in use after a collection.
func LiveMemory() (heap, stacks int64) {
	runtime.GC()
	runtime.GC() // a sync.Pool empties on the second
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc), int64(stats.StackInuse)
}

// Long skips a fault or soak test that takes many seconds, unless TP_LONG_TESTS=1.
func Long(t testing.TB) {
	t.Helper()
	if os.Getenv("TP_LONG_TESTS") != "1" {
		t.Skip("a long test: set TP_LONG_TESTS=1 to run it")
	}
}
