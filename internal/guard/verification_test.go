package guard_test

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/guard"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// counted returns a first party that caches verifications for a minute, and how many tokens
// it has had verified.
func counted(keys bundle.KeyResolver) (*tp.FirstParty, *int) {
	calls := new(0)
	fp := withVerifier(func(ctx context.Context, permission bundle.Macaroon, discharges []bundle.Macaroon) bundle.VerificationResult {
		*calls++
		return keys.VerifyOne(ctx, permission, discharges)
	})
	fp.CacheFor = time.Minute
	return fp, calls
}

// editing returns a verifier that has its way with the caveats of a good token.
func editing(edit func(*macaroon.CaveatSet)) bundle.VerifierFunc {
	return func(ctx context.Context, permission bundle.Macaroon, discharges []bundle.Macaroon) bundle.VerificationResult {
		result := signatures.VerifyOne(ctx, permission, discharges)
		if verified, ok := result.(*bundle.VerifiedMacaroon); ok {
			edit(verified.Caveats)
		}
		return result
	}
}

// remote returns caveats of its own making, as a verifier across a network does.
var remote = editing(func(set *macaroon.CaveatSet) { *set = *Must(set.Clone()) })

func TestVerificationIsCachedForCacheFor(t *testing.T) {
	guard.EmptyCache()
	Bubble(t, func(t *testing.T, _ *Network) {
		fp, calls := counted(signatures)
		caveat := Caveat(Key, Location)
		header := Header(Token(write), Token(read, caveat), Discharge(Key, caveat, Window(0, time.Hour)))
		expect := func(what string, want int) {
			t.Helper()
			*calls = 0
			verdicts{what: {header, "ok"}}.check(t, fp)
			Equal(t, what+": tokens verified", *calls, want)
		}
		expect("at first", 2)
		time.Sleep(time.Minute - 1)
		expect("within the time", 0)
		time.Sleep(time.Nanosecond)
		expect("after it", 2)
		time.Sleep(time.Second)
		fp.CacheFor = time.Second
		expect("once it is shortened", 2)
		for _, fp.CacheFor = range []time.Duration{0, -time.Hour} {
			expect("with none", 6)
		}
	})
}

func TestCacheForCountsFromBeforeVerifying(t *testing.T) {
	guard.EmptyCache()
	Bubble(t, func(t *testing.T, _ *Network) {
		fp, calls := counted(func(context.Context, macaroon.Nonce) (macaroon.SigningKey, map[string][]macaroon.EncryptionKey, error) {
			time.Sleep(time.Minute)
			return SigningKey, nil, nil
		})
		verdicts{"slow": {Token(), "ok"}}.check(t, fp)
		Equal(t, "verified", *calls, 3)
	})
}

func TestNoIsNotKept(t *testing.T) {
	guard.EmptyCache()
	first, second := Token(read), Token()
	errs := map[string]error{first: errors.New("an unknown key")}
	fp, header := failing(errs), Header(first, second)
	fp.CacheFor = time.Hour
	Equal(t, "the second grants", answer(fp, header), answer(NewFirstParty(), second))
	errs[second] = tp.ErrStoreUnavailable
	Equal(t, "and its verification is cached", answer(fp, header), answer(NewFirstParty(), second))
	clear(errs)
	Equal(t, "the first, once it verifies", answer(fp, header), answer(NewFirstParty(), first))
}

// A boxed verifier is a struct that Go cannot compare.
type boxed struct {
	bundle.KeyResolver
	_ []int
}

func TestVerificationServesOneFirstPartyWithOneVerifier(t *testing.T) {
	guard.EmptyCache()
	for name, with := range map[string]func(macaroon.SigningKey) bundle.Verifier{
		"function": func(key macaroon.SigningKey) bundle.Verifier { return bundle.WithKey(KeyID, key, nil) },
		"struct": func(key macaroon.SigningKey) bundle.Verifier {
			return boxed{KeyResolver: bundle.WithKey(KeyID, key, nil)}
		},
		"pointer": func(key macaroon.SigningKey) bundle.Verifier {
			return &boxed{KeyResolver: bundle.WithKey(KeyID, key, nil)}
		},
	} {
		key := macaroon.SigningKey(append([]byte{}, SigningKey...))
		fp, header := &tp.FirstParty{Location: FirstParty, Verifier: with(key), CacheFor: time.Hour}, Token()
		Equal(t, name, VerdictOn(t, fp, header), "ok")
		clear(key) // from here on, only a cached verification lets it in
		Equal(t, name+", kept", VerdictOn(t, fp, header), "ok")

		Equal(t, name+", in a copy", VerdictOn(t, new(*fp), header), "invalid")
		fp.Location = "https://other.example.test"
		Equal(t, name+", at another location", VerdictOn(t, fp, header), "invalid")
		fp.Location, fp.Verifier = FirstParty, with(macaroon.NewSigningKey())
		Equal(t, name+", with another verifier", VerdictOn(t, fp, header), "invalid")
	}
}

// A barred caveat keeps one role out. It decodes to the pointer in roles.
type barred struct{ Role *role }

type role struct{ Name string }

var roles = map[string]*role{}

func init()                                      { macaroon.RegisterCaveatType(&barred{}) }
func (*barred) CaveatType() macaroon.CaveatType  { return 103 }
func (*barred) Name() string                     { return "Barred" }
func (b *barred) MarshalBinary() ([]byte, error) { return []byte(b.Role.Name), nil }

func (b *barred) UnmarshalBinary(name []byte) error {
	if b.Role = roles[string(name)]; b.Role == nil {
		return errors.New("no such role")
	}
	return nil
}

func (b *barred) Prohibits(access macaroon.Access) error {
	if access.(acting).as == b.Role {
		return macaroon.ErrUnauthorized
	}
	return nil
}

type acting struct {
	Reading
	as *role
}

func statusAs(fp *tp.FirstParty, as *role, header string) int {
	h := fp.Require(func(*http.Request) macaroon.Access { return acting{as: as} })(Respond(200, ""))
	return Call(h, "GET", "/", "", "Authorization", header).Code
}

func TestCaveatThatComparesPointers(t *testing.T) {
	guard.EmptyCache()
	guest, staff := &role{"guest"}, &role{"staff"}
	roles["guest"] = guest
	for _, verifier := range []bundle.Verifier{signatures, remote, bundle.NewVerificationCache(signatures, time.Hour, 10)} {
		for _, cacheFor := range []time.Duration{0, time.Hour} {
			for _, header := range []string{Token(&barred{guest}), Token(ifPresent(&barred{guest}))} {
				fp := &tp.FirstParty{Location: FirstParty, Verifier: verifier, CacheFor: cacheFor}
				for range 4 {
					Equal(t, "a guest", statusAs(fp, guest, header), 403)
					Equal(t, "staff", statusAs(fp, staff, header), 200)
				}
			}
		}
	}
}

func TestCaveatThatNoLongerDecodes(t *testing.T) {
	guard.EmptyCache()
	caveat, temp := Caveat(Key, Location), &role{"temp"}
	for want, header := range map[string]string{
		"invalid":   Token(&barred{temp}),
		"discharge": Header(Token(caveat), Discharge(Key, caveat, &barred{temp})),
	} {
		delete(roles, "temp")
		Equal(t, "before it does", VerdictOn(t, NewFirstParty(), header), want)
		roles["temp"] = temp
		errs := map[string]error{}
		unkept := &tp.FirstParty{Location: FirstParty, CacheFor: time.Hour, Verifier: failing(errs).Verifier}
		for range 3 {
			Equal(t, "while it does", statusAs(NewFirstParty(), nil, header), 200)
		}
		// Another token's verification keeps the parsed header, with none for this one.
		beside, first := header+","+Token(write), Must(bundle.ParseBundle(FirstParty, header))
		bundle.ForEach(first, func(m bundle.Macaroon) { errs[m.String()] = tp.ErrStoreUnavailable })
		Equal(t, "in an outage", statusAs(unkept, nil, beside), 503)

		clear(errs)
		delete(roles, "temp")
		Equal(t, "afterwards", VerdictOn(t, NewFirstParty(), header), want)
		Equal(t, "afterwards, in a kept header", statusAs(unkept, nil, beside), 403)
	}
}

func TestHeaderIsNotKeptWithoutATokenThatMayYetDecode(t *testing.T) {
	guard.EmptyCache()
	late := &role{"late"}
	delete(roles, "late")
	header := Header(Token(&barred{late}), Token(Window(0, time.Hour)))
	verdicts{"by the second": {header, "ok"}}.check(t, NewFirstParty())
	roles["late"] = late
	var granted macaroon.Caveat
	h := NewFirstParty().Require(func(*http.Request) macaroon.Access { return acting{} })(
		http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { granted = Must(tp.VerifiedCaveats(r)).Caveats[0] }))
	Call(h, "GET", "/", "", "Authorization", header)
	Equal(t, "by the first", granted.Name(), "Barred")
}

func TestVerifierMayChangeItsMacaroonsLater(t *testing.T) {
	guard.EmptyCache()
	Bubble(t, func(t *testing.T, _ *Network) {
		var returned []*macaroon.CaveatSet
		fp := withVerifier(editing(func(set *macaroon.CaveatSet) { returned = append(returned, set) }))
		fp.CacheFor = time.Hour
		for _, header := range []string{Token(write), Token(ifPresent(write)), Token(read, Window(0, time.Minute)), Token(Window(0, time.Minute))} {
			returned = nil
			want := answer(fp, header)
			defaceAll(returned[0])
			Equal(t, "answer", answer(fp, header), want)
			Equal(t, "verified", len(returned), 1)
		}
	})
}

// A tagged caveat decodes more than it encodes, as one may from a holder's own bytes.
type tagged struct {
	Flags map[string]bool
	extra bool
}

func init()                                         { macaroon.RegisterCaveatType(&tagged{}) }
func (*tagged) CaveatType() macaroon.CaveatType     { return 105 }
func (*tagged) Name() string                        { return "Tagged" }
func (*tagged) MarshalBinary() ([]byte, error)      { return []byte("usual"), nil }
func (c *tagged) Prohibits(a macaroon.Access) error { return finding(c.Flags).Prohibits(a) }

func (c *tagged) UnmarshalBinary(text []byte) error {
	*c = tagged{map[string]bool{}, string(text) != "usual"}
	return nil
}

func TestHandlerCannotReachAKeptCaveat(t *testing.T) {
	guard.EmptyCache()
	raw := bytes.Replace(Must(mint(&tagged{}).Encode()), []byte("usual"), []byte("other"), 1)
	h := Guarded(&tp.FirstParty{Location: FirstParty, Verifier: signatures, CacheFor: time.Hour}, func(_ http.ResponseWriter, r *http.Request) {
		Must(tp.VerifiedCaveats(r)).Caveats[0].(*tagged).Flags["spoilt"] = true
	})
	for range 3 {
		Equal(t, "status", Call(h, "GET", "/", "", "Authorization", macaroon.ToAuthorizationHeader(raw)).Code, 200)
	}
}

// A finding is a caveat that only a verifier makes, of a type that is not registered.
type finding map[string]bool

func (finding) CaveatType() macaroon.CaveatType { return 104 }
func (finding) Name() string                    { return "Finding" }
func (f finding) Prohibits(macaroon.Access) error {
	if f["spoilt"] {
		return macaroon.ErrUnauthorized
	}
	return nil
}

func TestWhatAVerifierMakesOrEditsCounts(t *testing.T) {
	guard.EmptyCache()
	for name, c := range map[string]struct {
		edit func(*macaroon.CaveatSet)
		want int
	}{
		"added":        {func(set *macaroon.CaveatSet) { set.Caveats = append(set.Caveats, write) }, 403},
		"edited":       {func(set *macaroon.CaveatSet) { *set.Caveats[0].(*resset.Action) = resset.ActionWrite }, 403},
		"unregistered": {func(set *macaroon.CaveatSet) { set.Caveats[0] = finding{} }, 200},
	} {
		fp, header := withVerifier(editing(c.edit)), Token(read)
		fp.CacheFor = time.Hour
		h := Guarded(fp, func(_ http.ResponseWriter, r *http.Request) {
			Must(tp.VerifiedCaveats(r)).Caveats[0].(finding)["spoilt"] = true
		})
		for range 3 {
			Equal(t, name, Call(h, "GET", "/", "", "Authorization", header).Code, c.want)
		}
	}
}

func TestCachedVerificationIsStillHeldToTheLimits(t *testing.T) {
	guard.EmptyCache()
	Bubble(t, func(t *testing.T, _ *Network) {
		// When the smaller tokens begin, the largest, which grants, no longer fits.
		later := tokens(5, append(copies(900, write), Window(time.Minute, time.Hour))...)
		header := Header(append(tokens(1, copies(1000, read)...), later...)...)
		fp := &tp.FirstParty{Location: FirstParty, Verifier: signatures, CacheFor: time.Hour}
		verdicts{"at first": {header, "ok"}}.check(t, fp)
		time.Sleep(time.Minute)
		verdicts{"later": {header, "forbidden"}}.check(t, fp)
	})
}
