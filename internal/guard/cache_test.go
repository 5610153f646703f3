package guard_test

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"
	"github.com/superfly/macaroon/bundle"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/guard"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// isKept reports whether a header with 1,000 entries of another kind is in the
// cache. Parsing allocates for each of those, and nothing else looks at them.
func isKept(t *testing.T, header string) bool {
	refusing := withVerifier(func(context.Context, bundle.Macaroon, []bundle.Macaroon) bundle.VerificationResult { return nil })
	return testing.AllocsPerRun(1, func() { VerdictOn(t, refusing, header) }) < 1000
}

func crowdedHeader() string {
	return Header(append(slices.Repeat([]string{"fo1_x"}, 1000), Token())...)
}

func TestOnlyGrantedHeadersAreKept(t *testing.T) {
	header := crowdedHeader()
	for range 2 {
		Equal(t, "after refusals", isKept(t, header), false)
	}
	VerdictOn(t, NewFirstParty(), header)
	Equal(t, "after one grant", isKept(t, header), false)
	VerdictOn(t, NewFirstParty(), header)
	Equal(t, "after two", isKept(t, header), true)
}

// bulk is a token of another kind, which leaves a header plain.
func bulk(bytes int) string { return "fo1_" + strings.Repeat("x", bytes) }

func TestRequestsThatRaceToKeepAHeaderCountItOnce(t *testing.T) {
	// Each request starts the next before it is granted, so that all miss the cache.
	racers, large := 40, Token()+","+bulk(900<<10)
	VerdictOn(t, NewFirstParty(), large)
	var fp *tp.FirstParty
	fp = withVerifier(func(ctx context.Context, permission bundle.Macaroon, discharges []bundle.Macaroon) bundle.VerificationResult {
		if racers--; racers > 0 {
			VerdictOn(t, fp, large)
		}
		return signatures.VerifyOne(ctx, permission, discharges)
	})
	VerdictOn(t, fp, large)

	header := crowdedHeader() + "," + bulk(950<<10)
	verdicts{"another": {header, "ok"}}.check(t, NewFirstParty())
	Equal(t, "there is room for another", isKept(t, header), true)
}

func TestCacheKeepsNoMoreThanTheHeader(t *testing.T) {
	before, _ := LiveMemory()
	for range 20 {
		token := Token()
		buffer := token + strings.Repeat(" ", 1<<20)
		verdicts{"part of a buffer": {buffer[:len(token)], "ok"}}.check(t, NewFirstParty())
	}
	after, _ := LiveMemory()
	Equal(t, "the buffers are free", after-before < 5<<20, true)
}

func TestKeptHeaderIsJudgedAfresh(t *testing.T) {
	var fp tp.FirstParty
	var access macaroon.Access = Reading{}
	h := fp.Require(func(*http.Request) macaroon.Access { return access })(Respond(200, ""))
	token := Token(read)
	expect := func(what string, want int) {
		t.Helper()
		for range 3 {
			Equal(t, what, Call(h, "GET", "/", "", "Authorization", token).Code, want)
		}
	}
	expect("unset", 500)
	errs := map[string]error{}
	fp = *failing(errs)
	expect("set after Require", 200)
	errs[token] = errors.New("revoked")
	expect("revoked", 401)
	clear(errs)
	access = Clock{}
	expect("another access", 403)
	access, fp.Location = Reading{}, "https://other.example.test"
	expect("another location", 401)
	fp.Location = FirstParty
	expect("as it was", 200)
}

var _ map[tp.FirstParty]bool // it stays comparable

// deface changes all that a caveat refers to, in place.
func deface(c macaroon.Caveat) {
	switch c := c.(type) {
	case *macaroon.ValidityWindow:
		c.NotBefore, c.NotAfter = 0, 1<<40
	case *macaroon.Caveat3P:
		clear(c.Ticket)
		clear(c.VerifierKey)
	case *macaroon.BindToParentToken:
		clear(*c)
	case *macaroon.UnregisteredCaveat:
		clear(c.RawMsgpack)
	case *resset.Action:
		*c = resset.ActionAll
	case *files:
		c.Names["notes"] = resset.ActionAll
	case *auth.GoogleUserID:
		clear((*big.Int)(c).Bits())
	case *resset.IfPresent:
		defaceAll(c.Ifs)
		c.Else = resset.ActionNone
	}
}

func defaceAll(set *macaroon.CaveatSet) {
	for i, c := range set.Caveats {
		deface(c)
		set.Caveats[i] = write
	}
	set.Caveats = append(set.Caveats, write)
}

// A vandal verifies honestly, and then wrecks all that it was handed.
type vandal struct{}

func (vandal) Verify(ctx context.Context, work map[bundle.Macaroon][]bundle.Macaroon) map[bundle.Macaroon]bundle.VerificationResult {
	results, handed := signatures.Verify(ctx, work), map[bundle.Macaroon]bool{}
	for permission, discharges := range work {
		if verified, ok := results[permission].(*bundle.VerifiedMacaroon); ok {
			verified.Caveats = Must(verified.Caveats.Clone())
		}
		for _, m := range append(discharges, permission) {
			handed[m] = true
		}
		clear(discharges[:cap(discharges)])
	}
	for m := range handed {
		wrapper := m.(*bundle.UnverifiedMacaroon)
		mac := wrapper.UnsafeMac
		_ = mac.Add(Window(0, 0)) // a discharge refuses
		defaceAll(&mac.UnsafeCaveats)
		clear(mac.Nonce.KID)
		clear(mac.Nonce.Rnd)
		clear(mac.Tail)
		*mac, *wrapper = macaroon.Macaroon{}, bundle.UnverifiedMacaroon{}
	}
	clear(work)
	return results
}

type doing struct {
	Clock
	action resset.Action
}

func (d doing) GetAction() resset.Action { return d.action }

// answer returns all that a client and a handler learn from a request. The handler
// then defaces the caveats that it was given.
func answer(fp *tp.FirstParty, header string) string { return answerTo(fp, resset.ActionRead, header) }

func answerTo(fp *tp.FirstParty, action resset.Action, header string) string {
	require := fp.Require(func(*http.Request) macaroon.Access { return doing{action: action} })
	w := Call(require(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caveats := Must(tp.VerifiedCaveats(r))
		Must(w.Write(Must(caveats.MarshalMsgpack())))
		defaceAll(caveats)
	})), "GET", "/", "", "Authorization", header)
	return fmt.Sprintf("%d %s %q", w.Code, w.Header().Get("WWW-Authenticate"), w.Body)
}

func randomHeader(r *rand.Rand) string {
	caveats := func() []macaroon.Caveat {
		return several(r.IntN(3), func() macaroon.Caveat {
			window := Window(time.Duration(r.IntN(4)-2)*time.Minute, time.Duration(1+r.IntN(5))*time.Minute)
			return []macaroon.Caveat{window, window, read, padded(4), ifPresent(read, padded(4), window), write, unknown("\x91\x01")}[r.IntN(7)]
		})
	}
	var parts []string
	tickets := []*macaroon.Caveat3P{Caveat(Key, Location), Caveat(Key, Location+"/2")}
	for range 1 + r.IntN(3) {
		m := mint(caveats()...)
		for _, ticket := range tickets[:r.IntN(3)] {
			extend(m, ticket)
			for range r.IntN(3) {
				extra := []macaroon.Caveat{read, bindingTo(m), (*auth.GoogleUserID)(big.NewInt(7))}[r.IntN(3)]
				parts = append(parts, text(vouch(ticket, append(caveats(), extra)...)))
			}
		}
		parts = append(parts, text(m))
	}
	r.Shuffle(len(parts), func(i, j int) { parts[i], parts[j] = parts[j], parts[i] })
	return Header(parts...)
}

// A header with a new entry of another kind is never in the cache, and means the
// same. So it gives the right answer for the plain header, which is kept.
func TestKeptHeadersAgreeWithParsedOnes(t *testing.T) {
	Bubble(t, func(t *testing.T, _ *Network) {
		r := rand.New(rand.NewPCG(5, 6))
		headers := several(80, func() string { return randomHeader(r) })
		first := func(v bundle.Verifier) *tp.FirstParty {
			return &tp.FirstParty{Location: FirstParty, Verifier: v, Leeway: time.Minute}
		}
		verified := first(bundle.NewVerificationCache(signatures, time.Hour, 1000))
		statuses := map[string]int{}
		for range 4 {
			for _, header := range headers {
				unseen := fmt.Sprint(header, ",fo1_", r.Uint64())
				plain := answer(first(signatures), unseen)
				sorted := answer(first(bundle.NewVerificationCache(signatures, time.Hour, 10)), unseen+"0") // it reorders discharges
				statuses[plain[:3]]++
				var requests sync.WaitGroup
				for fp, want := range map[*tp.FirstParty]string{first(signatures): plain, first(vandal{}): plain, first(vandal{}): plain, verified: sorted} {
					requests.Go(func() {
						for range 3 {
							Equal(t, "answer", answer(fp, header), want)
						}
					})
				}
				requests.Wait()
			}
			time.Sleep(100 * time.Second)
		}
		for _, status := range []string{"200", "401", "403"} {
			Equal(t, "many answers of "+status, statuses[status] >= 20, true)
		}
	})
}

func TestHeaderTooLargeToKeepIsNotShared(t *testing.T) {
	verdicts{"large": {Token(padded(900 << 10)), "ok"}}.check(t, &tp.FirstParty{Location: FirstParty, Verifier: vandal{}, CacheFor: time.Hour})
}

func TestCacheIsBoundedInBytes(t *testing.T) {
	expectBoundedHeap(t, "long text", 60, tokens(1, padded(300<<10)))
}

func TestCacheIsBoundedWhateverItHolds(t *testing.T) {
	Long(t)
	expectBoundedHeap(t, "maps", 60, tokens(1, maps(100)))
	expectBoundedHeap(t, "small headers", 30_000, nil)
	expectBoundedHeap(t, "small caveats", 300, tokens(1, copies(1000, unknown("\x90"))...))
	expectBoundedHeap(t, "small byte strings", 300, tokens(1, unknown("\xdc\x03\xe8"+strings.Repeat("\xc4\x01x", 1000))))
	expectBoundedHeap(t, "small tokens", 300, tokens(200))
	expectBoundedHeap(t, "discharges", 300, several(200, func() string { return ForgedDischarge(Caveat(Key, "t")) }))
	expectBoundedHeap(t, "other tokens", 3000, slices.Repeat([]string{"x"}, 1000))
}

// expectBoundedHeap has distinct headers kept, each by a first party of its own.
func expectBoundedHeap(t *testing.T, name string, headers int, beside []string) {
	guard.EmptyCache()
	verified := 0
	verifier := editing(func(set *macaroon.CaveatSet) { verified++; *set = *Must(set.Clone()) })
	for range headers {
		fp := &tp.FirstParty{Location: FirstParty, Verifier: verifier, CacheFor: time.Hour, Revocations: list{}}
		header := Header(append([]string{Token()}, beside...)...)
		for range 2 {
			Equal(t, name, VerdictOn(t, fp, header), "ok")
		}
		verified = 0
		VerdictOn(t, fp, header)
		Equal(t, name+" verified once they are kept", verified, 0)
	}
	heap, _ := LiveMemory()
	t.Logf("%s: %d MiB", name, heap>>20)
	Equal(t, name+" fit in 32 MiB, beside the test's own", heap < 36<<20, true)
}

func TestFullCacheFavoursHeadersThatComeAgain(t *testing.T) {
	guard.EmptyCache()
	busy, calls := counted(signatures)
	others, _ := counted(signatures)
	inUse, large := Token(), padded(300<<10)
	for range 30 {
		verdicts{"another": {Token(large), "ok"}}.check(t, others)
		VerdictOn(t, busy, inUse)
	}
	Equal(t, "verifications of a header in use", *calls, 1)
	verdicts{"new": {Token(), "ok"}}.check(t, busy)
	Equal(t, "and of a new one", *calls-1, 2)
}
