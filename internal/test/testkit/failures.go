package testkit

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// Failures keeps what an error handler is told.
type Failures struct{ texts Recorder[string] }

// Add is the handler.
func (f *Failures) Add(err error) { f.texts.Add(err.Error()) }

// Texts returns the errors so far.
func (f *Failures) Texts() []string { return f.texts.All() }

// Await waits for one error that has all the parts.
func (f *Failures) Await(t testing.TB, parts ...string) {
	t.Helper()
	Eventually(t, fmt.Sprintf("an error with %q is reported", parts), func() bool {
		return slices.ContainsFunc(f.Texts(), func(text string) bool {
			return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) })
		})
	})
}
