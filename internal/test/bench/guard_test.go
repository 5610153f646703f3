package bench_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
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

type revocations map[string]bool

func (r revocations) Revoked(_ context.Context, id string) (bool, error) { return r[id], nil }

// keeping returns a first party as it is when speed matters.
func keeping(cacheFor time.Duration) *tp.FirstParty {
	return &tp.FirstParty{Location: FirstParty, Verifier: signatures, CacheFor: cacheFor, Revocations: revocations{}}
}

func asking(verifier bundle.Verifier) *tp.FirstParty {
	return &tp.FirstParty{Location: FirstParty, Verifier: verifier}
}

// guarded returns a function that puts a header to Require.
func guarded(b *testing.B, first *tp.FirstParty, want int) func(header string) {
	h := first.Require(func(*http.Request) macaroon.Access { return Clock{} })(
		http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) }))
	d, value := newDriver("GET", "/"), []string{""}
	d.request.Header["Authorization"] = value
	return func(header string) {
		value[0] = header
		d.call(b, h.ServeHTTP, "", want)
	}
}

// floor returns the least that any cache must do: find the header in a map, and
// judge the caveats of one token and its discharge.
func floor(header string) func(header string) {
	kept := map[string][]macaroon.Caveat{strings.Clone(header): {validity, validity}}
	for i := range 8 { // a smaller map does not hash
		kept[fmt.Sprint(i)] = nil
	}
	return func(header string) { Check(token.Allow(kept[header], Clock{})) }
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
	for ask := guarded(b, asking(signatures), want); b.Loop(); {
		ask(header)
	}
}

func verificationCache() bundle.Verifier {
	return bundle.NewVerificationCache(signatures, time.Hour, 1000)
}

// BenchmarkRequire has "ours" with CacheFor and Revocations, and "asking" with neither.
func BenchmarkRequire(b *testing.B) {
	for _, tokens := range []int{1, 20} {
		b.Run(fmt.Sprint("repeated, tokens ", tokens), func(b *testing.B) {
			header := discharged(tokens)
			on := func(name string, do func(string)) side { return side{name, func(int) { do(header) }} }
			takeTurns(b, turnsOf(2000/tokens),
				on("ours", guarded(b, keeping(time.Hour), http.StatusNoContent)), on("bare", bare(b, verificationCache())),
				on("asking", guarded(b, asking(verificationCache()), http.StatusNoContent)), on("floor", floor(header)))
		})
	}
	for _, cacheFor := range []time.Duration{0, time.Hour} {
		b.Run(fmt.Sprint("never seen, CacheFor ", cacheFor), func(b *testing.B) {
			headers := make([]string, 500)
			on := func(name string, do func(string)) side { return side{name, func(i int) { do(headers[i]) }} }
			takeTurns(b, func() int {
				for i := range headers {
					headers[i] = discharged(1)
				}
				return len(headers)
			}, on("ours", guarded(b, keeping(cacheFor), http.StatusNoContent)), on("bare", bare(b, signatures)))
		})
	}
}

// BenchmarkRequireParallel has all cores repeat one header. Run it with -cpu 1,2.
func BenchmarkRequireParallel(b *testing.B) {
	first, header := keeping(time.Hour), discharged(1)
	b.ReportAllocs()
	b.RunParallel(func(pb *testing.PB) {
		for ask := guarded(b, first, http.StatusNoContent); pb.Next(); {
			ask(header)
		}
	})
}

// BenchmarkRequireGrowth reports the cost of each token and its discharge, in
// headers that are granted. The largest is too large for Require to keep.
func BenchmarkRequireGrowth(b *testing.B) {
	for _, tokens := range []int{2, 20, 200, 500} {
		header := discharged(tokens)
		run := func(name string, first *tp.FirstParty) {
			b.Run(fmt.Sprint(name, "/", tokens), func(b *testing.B) {
				ask := guarded(b, first, http.StatusNoContent)
				ask(header)
				for ask(header); b.Loop(); {
					ask(header)
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*tokens), "ns/token")
			})
		}
		run("verified", asking(signatures))
		run("VerificationCache", asking(verificationCache()))
		run("CacheFor", keeping(time.Hour))
	}
}

// BenchmarkRequireHeap reports the whole live heap after distinct headers that
// were each granted twice, and so kept. Run it alone, with -benchtime 1x.
func BenchmarkRequireHeap(b *testing.B) {
	for b.Loop() {
		ask, seen := guarded(b, keeping(time.Hour), http.StatusNoContent), 0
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
