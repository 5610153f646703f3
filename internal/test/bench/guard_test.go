package bench_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var signatures = bundle.WithKey(KeyID, SigningKey, nil)

// discharged returns a header of so many tokens, each with a discharge.
func discharged(tokens int) string {
	var texts []string
	for range tokens {
		caveat := Caveat(key, location)
		texts = append(texts, Token(validity, caveat), Discharge(key, caveat, validity))
	}
	return Header(texts...)
}

// guarded returns a function that puts a header to Require.
func guarded(b *testing.B, verifier bundle.Verifier, want int) func(header string) {
	first := &tp.FirstParty{Location: FirstParty, Verifier: verifier}
	h := first.Require(func(*http.Request) macaroon.Access { return Clock{} })(
		http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) }))
	d, value := newDriver("GET", "/"), []string{""}
	d.request.Header["Authorization"] = value
	return func(header string) {
		value[0] = header
		d.call(b, h.ServeHTTP, "", want)
	}
}

// bare returns a function that parses, verifies and validates with the dependency alone.
func bare(b *testing.B, verifier bundle.Verifier) func(header string) {
	return func(header string) {
		tokens := Must(bundle.ParseBundle(FirstParty, header))
		Must(tokens.Verify(b.Context(), verifier))
		Check(tokens.Validate(Clock{}))
	}
}

func require(b *testing.B, header string, want int) {
	for ask := guarded(b, signatures, want); b.Loop(); {
		ask(header)
	}
}

func BenchmarkRequire(b *testing.B) {
	cached := func() bundle.Verifier { return bundle.NewVerificationCache(signatures, time.Hour, 1000) }
	uncached := func() bundle.Verifier { return signatures }
	repeated := func(tokens, times int) func() []string {
		turn := slices.Repeat([]string{discharged(tokens)}, times)
		return func() []string { return turn }
	}
	unseen := func() (turn []string) {
		for range 500 {
			turn = append(turn, discharged(1))
		}
		return turn
	}
	for _, row := range []struct {
		name     string
		verifier func() bundle.Verifier
		headers  func() []string
	}{
		{"repeated, 1 token", cached, repeated(1, 2000)},
		{"repeated, 20 tokens", cached, repeated(20, 100)},
		{"never seen", uncached, unseen},
	} {
		b.Run(row.name, func(b *testing.B) {
			var headers []string
			ask, verify := guarded(b, row.verifier(), http.StatusNoContent), bare(b, row.verifier())
			takeTurns(b, func() int { headers = row.headers(); return len(headers) },
				side{"ours", func(i int) { ask(headers[i]) }}, side{"bare", func(i int) { verify(headers[i]) }})
		})
	}
}

// BenchmarkRequireGrowth reports the cost of each token and its discharge, in
// headers that are granted. The largest is too large for Require to keep.
func BenchmarkRequireGrowth(b *testing.B) {
	for _, tokens := range []int{2, 20, 200, 500} {
		header := discharged(tokens)
		run := func(name string, verifier bundle.Verifier) {
			b.Run(fmt.Sprint(name, "/", tokens), func(b *testing.B) {
				ask := guarded(b, verifier, http.StatusNoContent)
				ask(header)
				for ask(header); b.Loop(); {
					ask(header)
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*tokens), "ns/token")
			})
		}
		run("verified", signatures)
		run("VerificationCache", bundle.NewVerificationCache(signatures, time.Hour, 1000))
	}
}

// BenchmarkRequireHeap reports the whole live heap after distinct headers that
// were each granted twice, and so kept. Run it alone, with -benchtime 1x.
func BenchmarkRequireHeap(b *testing.B) {
	for b.Loop() {
		ask, seen := guarded(b, signatures, http.StatusNoContent), 0
		for _, headers := range []int{0, 10_000, 100_000, 1_000_000} {
			for ; seen < headers; seen++ {
				header := discharged(1)
				ask(header)
				ask(header)
			}
			heap, _ := LiveMemory()
			b.ReportMetric(float64(heap)/1e6, fmt.Sprint("MB-after-", headers))
		}
	}
	b.ReportMetric(0, "ns/op")
}
