package guard_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp/internal/guard"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// No header may allocate more than the greater of these.
const (
	bytesPerByte = 300
	bytesAnyway  = 16_000_000
)

// expectCheap holds a header to the bound, with and without a VerificationCache,
// a log and CacheFor. It returns the largest share of the bound that was used.
func expectCheap(t *testing.T, name, header string) (share float64) {
	t.Helper()
	bound := max(bytesPerByte*float64(len(header)), bytesAnyway)
	for round := range 3 { // the second grant also pays for the cache
		fp := NewFirstParty()
		if round == 2 {
			guard.EmptyCache()
			fp.CacheFor, fp.Revocations = time.Hour, list{}
		}
		if round > 0 {
			log, _ := CaptureLog()
			log.SetOutput(io.Discard)
			fp.Verifier, fp.Log = bundle.NewVerificationCache(fp.Verifier, time.Hour, 100), log
		}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		VerdictOn(t, fp, header)
		runtime.ReadMemStats(&after)
		share = max(share, float64(after.TotalAlloc-before.TotalAlloc)/bound)
	}
	if share > 1 {
		t.Errorf("%s: %d bytes allocated %.1f MB, over the bound of %.1f", name, len(header), share*bound/1e6, bound/1e6)
	}
	return share
}

func skipUnderRace(t *testing.T) {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector defeats sync.Pool, and so changes what is allocated")
	}
}

func unknown(body string) macaroon.Caveat {
	return &macaroon.UnregisteredCaveat{Type: 101, RawMsgpack: []byte(body)}
}

// maps returns the caveat that is dearest to decode, of about 50n bytes.
func maps(n int) macaroon.Caveat {
	return unknown(string([]byte{0xdc, byte(n >> 8), byte(n)}) + strings.Repeat(strings.Repeat("\x81\x00", 24)+"\x00", n))
}

// extension makes a token be decoded twice.
var extension = unknown("\xd6\xff\x00\x00\x00\x01")

// manyFiles returns a caveat with n short names, whose refusal is long.
func manyFiles(n int) macaroon.Caveat {
	f := &files{resset.ResourceSet[string, resset.Action]{}}
	for i := range n {
		f.Names[string([]byte{byte(i >> 8), byte(i)})] = resset.ActionRead
	}
	return f
}

func longBinding(n int) macaroon.Caveat {
	return new(macaroon.BindToParentToken(strings.Repeat("x", n)))
}

func nest(depth int, inner macaroon.Caveat, beside ...macaroon.Caveat) macaroon.Caveat {
	for range depth {
		inner = ifPresent(append([]macaroon.Caveat{inner}, beside...)...)
	}
	return inner
}

// sharing returns tokens that all name one ticket, and discharges for it.
func sharing(tokens, discharges int, forge bool, caveats ...macaroon.Caveat) []string {
	caveat := Caveat(Key, "t")
	d := vouch(caveat, caveats...)
	if forge {
		d.Tail = []byte{0}
	}
	return append(slices.Repeat([]string{text(mint(caveat))}, tokens), slices.Repeat([]string{text(d)}, discharges)...)
}

func tokens(n int, caveats ...macaroon.Caveat) []string {
	return slices.Repeat([]string{text(mint(caveats...))}, n)
}

// atTheKnee pads a header to the size at which the bound allows least.
func atTheKnee(header string, padding func(chars int) []string) string {
	return strings.Join(append([]string{header}, padding(max(0, bytesAnyway/bytesPerByte-len(header)))...), ",")
}

// These are the paddings that cost most.

func denseMaps(chars int) []string { return tokens(1, maps(chars/66)) }

func decodedTwice(chars int) []string {
	return tokens(1, append(copies(chars/3, unknown("\x90")), maps(chars/600), extension)...)
}

func TestCostOfCraftedHeaders(t *testing.T) {
	skipUnderRace(t)
	caveat := Caveat(Key, Location)
	repeating := func(n int, d *macaroon.Macaroon, discharges int) []string {
		return append(tokens(1, copies(n, caveat)...), slices.Repeat([]string{text(d)}, discharges)...)
	}
	longFirst := ifPresent(append([]macaroon.Caveat{manyFiles(8000)}, copies(255, write)...)...)
	for name, parts := range map[string][]string{
		"a ticket 900 times":             repeating(900, vouch(caveat), 100),
		"a ticket 64 times":              repeating(64, vouch(caveat, copies(80, unknown("\x00"))...), 4),
		"full wrappers that fail":        tokens(100, ifPresent(copies(256, write)...)),
		"19 full wrappers":               tokens(19, ifPresent(copies(256, write)...)),
		"a long refusal, then short":     tokens(1, longFirst),
		"nested wrappers":                tokens(20, nest(14, manyFiles(300), copies(17, write)...)),
		"900 discharges that fail":       sharing(1, 900, true),
		"long reasons":                   sharing(1, 32, false, longBinding(1200)),
		"one long reason":                append(repeating(1, vouch(caveat, longBinding(36_000)), 1), several(31, func() string { return ForgedDischarge(caveat) })...),
		"a shared long reason":           sharing(30, 1, false, longBinding(3000)),
		"a shared ticket, all fail":      sharing(500, 500, true),
		"a shared ticket, small caveats": sharing(6, 1, false, copies(990, unknown("\x00"))...),
		"a shared set":                   sharing(25, 1, false, manyFiles(900)),
		"small caveats":                  tokens(18, copies(999, unknown("\x00"))...),
		"small caveats, granted":         tokens(6, copies(999, read)...),
		"empty bindings":                 append(tokens(5, append(copies(1000, read), caveat)...), text(vouch(caveat, copies(16, longBinding(0))...))),
		"maps, decoded twice":            tokens(1, maps(800), extension),
		"tokens that do not parse":       slices.Repeat([]string{EmptyWrapperToken}, 1000),
		"both limits at once": slices.Concat(sharing(10, 1, false, manyFiles(2050)),
			sharing(16, 1, false, copies(300, unknown("\x00"))...)),
		"both limits in a wrapper":    sharing(19, 1, false, ifPresent(append(copies(255, write), manyFiles(1150))...)),
		"both limits in small sets":   sharing(19, 1, false, ifPresent(copies(255, manyFiles(4))...)),
		"shared empty wrappers":       sharing(16, 1, false, copies(300, ifPresent())...),
		"shared maps, beside a grant": append(sharing(60, 1, false, maps(30)), Token()),
		"many tries":                  sharing(8, 32, true, copies(17, unknown("\x00"))...),
	} {
		expectCheap(t, name, Header(parts...))
		t.Logf("%3.0f%% %s", 100*expectCheap(t, name+", padded", atTheKnee(Header(parts...), decodedTwice)), name)
	}
}

// A generator makes headers from the parts that cost most. Counts are spread over
// orders of magnitude, so that they fall on both sides of each limit.
type generator struct{ *rand.Rand }

func (g generator) upTo(bits int) int { return 1 + g.IntN(1<<g.IntN(bits+1)) }

func (g generator) caveats(depth int) (all []macaroon.Caveat) {
	for range g.IntN(3) {
		switch g.IntN(8) {
		case 0:
			all = append(all, copies(g.upTo(10), []macaroon.Caveat{read, write, unknown("\x00")}[g.IntN(3)])...)
		case 1:
			all = append(all, manyFiles(g.upTo(12)))
		case 2:
			all = append(all, maps(g.upTo(8)))
		case 3:
			all = append(all, copies(g.upTo(4), longBinding(g.upTo(12)-1))...)
		case 4:
			all = append(all, extension)
		case 5, 6:
			if depth < 3 {
				all = append(all, nest(g.upTo(2), ifPresent(append(g.caveats(depth+1), copies(g.upTo(8), write)...)...)))
			}
		}
	}
	return all
}

func (g generator) header() string {
	var parts []string
	room := 5000 << g.IntN(6)
	add := func(m *macaroon.Macaroon, bits int) {
		one := text(m)
		n := min(g.upTo(bits), max(1, room/len(one)/2), 1024-len(parts))
		parts, room = append(parts, slices.Repeat([]string{one}, n)...), room-n*len(one)
	}
	for range g.upTo(2) {
		token := mint(g.caveats(0)...)
		for range g.IntN(3) {
			caveat := Caveat(Key, Location)
			extend(token, copies(1+g.IntN(2)*g.upTo(7), caveat)...)
			for range g.upTo(1) {
				discharge := vouch(caveat, g.caveats(0)...)
				if g.IntN(2) == 0 {
					discharge.Tail = []byte{0}
				}
				add(discharge, 9)
			}
		}
		add(token, 9)
	}
	g.Shuffle(len(parts), func(i, j int) { parts[i], parts[j] = parts[j], parts[i] })
	header := Header(parts[:min(len(parts), 1023)]...)
	if g.IntN(3) == 0 {
		return header
	}
	return atTheKnee(header, []func(int) []string{denseMaps, decodedTwice}[g.IntN(2)])
}

func checkGeneratedCosts(t *testing.T, from, to uint64) {
	skipUnderRace(t)
	var worst float64
	for seed := from; seed < to; seed++ {
		worst = max(worst, expectCheap(t, fmt.Sprint("seed ", seed), generator{rand.New(rand.NewPCG(seed, 1))}.header()))
	}
	t.Logf("the worst used %.0f%% of its bound", 100*worst)
}

func TestCostOfGeneratedHeaders(t *testing.T) { checkGeneratedCosts(t, 0, 40) }

func TestCostOfManyGeneratedHeaders(t *testing.T) {
	Long(t)
	checkGeneratedCosts(t, 40, 1000)
}
