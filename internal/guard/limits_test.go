package guard_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestRealUseIsAdmitted(t *testing.T) {
	now, shared := Window(-time.Hour, time.Hour), Caveat(Key, Location)
	// Of 200 tokens only the last allows the access, and it is the largest.
	crowd := func(pair func(*macaroon.Macaroon) []string) (parts []string) {
		for range 199 {
			parts = append(parts, pair(mint(now, manyFiles(5), ifPresent(read, manyFiles(3)), write))...)
		}
		return append(parts, pair(mint(copies(10, now)...))...)
	}
	caveats, live := thirdParties(10)
	var expired []string
	for _, c := range caveats {
		expired = append(expired, several(20, func() string { return Discharge(Key, c.(*macaroon.Caveat3P), Window(-2*time.Hour, -time.Hour)) })...)
	}
	cases := verdicts{
		"a ticket each": {Header(crowd(func(m *macaroon.Macaroon) []string {
			own := Caveat(Key, Location)
			return []string{text(extend(m, own)), Discharge(Key, own, now, read)}
		})...), "ok"},
		"one ticket and one discharge": {Header(append(crowd(func(m *macaroon.Macaroon) []string {
			return []string{text(extend(m, shared))}
		}), Discharge(Key, shared, now, read))...), "ok"},
		"one ticket, a discharge each": {Header(crowd(func(m *macaroon.Macaroon) []string {
			return []string{text(extend(m, shared)), Discharge(Key, shared, now)}
		})...), "ok"},
		"one ticket, a bound discharge each": {Header(crowd(func(m *macaroon.Macaroon) []string {
			return []string{text(extend(m, shared)), Discharge(Key, shared, now, bindingTo(m))}
		})...), "ok"},
		"10 third parties, 20 expired discharges each": {Header(slices.Concat([]string{Token(caveats...)}, expired, live)...), "ok"},
		"and no live ones": {Header(append(expired, Token(caveats...))...), "discharge"},
	}
	fp := NewFirstParty()
	cases.check(t, fp)
	fp.Verifier = bundle.NewVerificationCache(fp.Verifier, time.Hour, 1000)
	cases.check(t, fp)
}

func TestLimits(t *testing.T) {
	caveat := Caveat(Key, Location)
	forgeries := func(n int) []string { return slices.Repeat([]string{ForgedDischarge(caveat)}, n) }
	// Each makes a header that is granted at its limit, and not one past it.
	for name, c := range map[string]struct {
		limit  int
		header func(n int) []string
		beyond string
	}{
		"caveats": {1024, func(n int) []string { return tokens(1, copies(n, read)...) }, "invalid"},
		"wrapped caveats": {1024, func(n int) []string {
			return tokens(1, append(copies(n-201, read), ifPresent(copies(200, read)...))...)
		}, "invalid"},
		"caveats of a discharge": {1024, func(n int) []string { return sharing(1, 1, false, copies(n, read)...) }, "discharge"},
		"third parties": {64, func(n int) []string {
			caveats, discharges := thirdParties(n)
			return append(discharges, Token(caveats...))
		}, "invalid"},
		"bindings": {16, func(n int) []string { return sharing(1, 1, false, copies(n, longBinding(0))...) }, "discharge"},
		"offered":  {32, func(n int) []string { return append(forgeries(n-1), Token(caveat), Discharge(Key, caveat)) }, "invalid"},
		"offered to each of 32": {8, func(n int) []string {
			return slices.Concat(tokens(32, caveat), forgeries(n-1), []string{Discharge(Key, caveat)})
		}, "invalid"},
		"signatures": {5000, func(n int) []string {
			largest := sharing(1, 1, false, copies(n-4004, read)...)
			return append(largest, tokens(8, copies(499, write)...)...)
		}, "forbidden"},
		"signatures, for a repeated ticket": {48, func(n int) []string {
			return append(tokens(1, copies(n, caveat)...), text(vouch(caveat, copies(100, read)...)))
		}, "invalid"},
		"tokens that share 10 KiB": {12, func(n int) []string {
			return slices.Concat(tokens(n-1, write, caveat), []string{Token(caveat), Discharge(Key, caveat, padded(10<<10))})
		}, "forbidden"},
		"times that a token names 10 KiB": {12, func(n int) []string {
			return append(tokens(1, copies(n, caveat)...), Discharge(Key, caveat, padded(10<<10)))
		}, "invalid"},
	} {
		verdicts{name: {Header(c.header(c.limit)...), "ok"}, name + ", and one": {Header(c.header(c.limit + 1)...), c.beyond}}.check(t, NewFirstParty())
	}
}

// padded returns a caveat that allows the access, of about so many characters.
func padded(chars int) macaroon.Caveat {
	f := manyFiles(0).(*files)
	f.Names["notes"], f.Names[strings.Repeat("x", chars*3/4)] = *read, *read
	return f
}

func TestEveryTokenIsOfferedADischarge(t *testing.T) {
	Equal(t, "verdict", VerdictOn(t, NewFirstParty(), Header(sharing(500, 1, false)...)), "ok")
}

func TestWhatIsNotSharedIsNotLimitedInBytes(t *testing.T) {
	caveat, long := Caveat(Key, Location), Caveat(Key, Location, padded(5000))
	verdicts{
		"a long discharge": {Header(Token(caveat), Discharge(Key, caveat, padded(500<<10))), "ok"},
		"a long ticket":    {Header(append(tokens(100, write, long), Token(long), Discharge(Key, long))...), "ok"},
	}.check(t, NewFirstParty())
}

func TestOversizedTokensLockNobodyOut(t *testing.T) {
	caveat := Caveat(Key, Location)
	good := []string{Token(caveat), Discharge(Key, caveat)}
	for name, others := range map[string][]string{
		"caveats":              tokens(1, copies(5000, read)...),
		"many large tokens":    tokens(30, copies(1000, write)...),
		"a repeated ticket":    tokens(1, copies(500, caveat)...),
		"a large discharge":    {text(vouch(caveat, copies(6000, write)...))},
		"a shared discharge":   sharing(100, 1, false, manyFiles(5000)),
		"failing discharges":   sharing(1, 900, true),
		"many small forgeries": slices.Repeat([]string{forged(write)}, 1000),
	} {
		verdicts{
			name + " before": {Header(slices.Concat(others, good)...), "ok"},
			name + " after":  {Header(slices.Concat(good, others)...), "ok"},
		}.check(t, NewFirstParty())
	}
}

func TestFirstTokenThatAllowsGrantsEvenOverALimit(t *testing.T) {
	now := Window(-time.Hour, time.Hour)
	header := Header(append(tokens(6, copies(1000, write)...), Token(read, now), Token())...)
	Equal(t, "caveats", caveatsSeen(NewFirstParty(), header), []macaroon.Caveat{read, now})
}

func TestLimitsComeBeforeVerifying(t *testing.T) {
	fp := withVerifier(func(context.Context, bundle.Macaroon, []bundle.Macaroon) bundle.VerificationResult {
		t.Error("the verifier was asked")
		return nil
	})
	for says, header := range map[string]string{
		"1024 caveats":    Header(tokens(1, copies(1025, read)...)...),
		"5000 signatures": Header(sharing(1, 6, false, copies(1000, read)...)...),
		"1024 tokens":     Header(tokens(1025)...),
	} {
		log, logged := CaptureLog()
		fp.Log = log
		Equal(t, "verdict", VerdictOn(t, fp, header), "invalid")
		Has(t, logged.String(), says)
	}
}
