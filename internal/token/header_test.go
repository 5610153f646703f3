package token_test

import (
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"
	"github.com/superfly/macaroon/bundle"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

// A resources caveat has a map, as many real ones do.
type resources struct {
	IDs resset.ResourceSet[uint64, resset.Action]
}

const resourcesType = 100

func init()                                        { macaroon.RegisterCaveatType(&resources{}) }
func (*resources) CaveatType() macaroon.CaveatType { return resourcesType }
func (*resources) Name() string                    { return "Resources" }
func (*resources) Prohibits(macaroon.Access) error { return resset.ErrUnauthorizedForResource }

// rawToken returns a token with the MessagePack as its caveats.
func rawToken(caveats string) string {
	return "fm2_" + base64.StdEncoding.EncodeToString([]byte("\x94\x93\xc4\x01k\xc4\x01\x00\xc2\xb8"+FirstParty+caveats+"\xc4\x01\x00"))
}

func wrap(text string, width int, lineBreak string) string {
	var out strings.Builder
	for len(text) > width {
		out.WriteString(text[:width] + lineBreak)
		text = text[width:]
	}
	return out.String() + text
}

func TestPastedHeaders(t *testing.T) {
	a, b := Token(Caveat(Key, Location)), Token()
	list := a + ",fo1_oauth," + b
	clean := "FlyV1 " + list
	c := tp.NewClient(FirstParty)
	idle := tp.NewClient(FirstParty, tp.WithIgnoredThirdParties(Location))
	pasted := []string{
		`"` + clean + `"`, "'" + clean + "'\n", "“" + clean + "”", "`" + clean + "`", `FlyV1 "` + list + `"`,
		"\ufeff" + clean + "\r\n", "Authorization: " + clean, "authorization:" + clean, `"Authorization": "` + clean + `",`,
		"flyv1\u00a0" + list, " \tFlyV1   " + list + "\u200b", "Bearer FlyV1 " + list,
		"FlyV1 " + a + " , fo1_oauth,,\n" + b + ",", "FlyV1 " + a + "\nfo1_oauth\n" + b, "FlyV1 " + a + ",fo1_oauth, FlyV1 " + b,
		"FlyV1 " + strings.ReplaceAll(list, "=", ""), "FlyV1 " + wrap(list, 64, " \\\n  "),
	}
	for width := 1; width <= 80; width++ {
		pasted = append(pasted, "FlyV1 "+wrap(list, width, "\r\n"))
	}
	for _, text := range pasted {
		needs, err := c.NeedsDischarge(text)
		NoError(t, err)
		Equal(t, "needs", needs, true)
		Equal(t, "clean form", Must(idle.FetchDischargeTokens(t.Context(), text)), clean)
	}
}

func TestTruncatedTokens(t *testing.T) {
	first, whole := Token(), strings.TrimRight(Token(Caveat(Key, Location)), "=")
	for n := 1; n < len(whole); n++ {
		_, err := tp.NewClient(FirstParty).NeedsDischarge(Header(first, whole[:n]))
		ErrorHas(t, err, "looks truncated", fmt.Sprint("token 2, at byte ", len(Header(first))+1))
	}
	_, err := tp.NewClient(FirstParty).NeedsDischarge(whole[:50] + "…")
	ErrorHas(t, err, "looks truncated")
}

var malformedHeaders = map[string]string{
	HugeLengthToken:   "truncated",
	EmptyWrapperToken: "malformed",
	rawToken("\x92\x0d\x92\xdd\xff\xff\xff\xfe\x00"): "truncated",
	rawToken("\x92\x70\xdf\xff\xff\xff\xff"):         "truncated",
	rawToken("\x92\x70\x81\x90\x00"):                 "do not form", // an array as a map's key
	// An extension in a map's place, whose payload goes on to declare four billion caveats.
	rawToken("\x94\x64\x91\xc7\x0c\xff\x80\x0d\x92\xdd\xff\xff\xff\xfe\x00\x00\x00\x00\x00\x00"): "do not form",
	rawToken("\x92\x70" + strings.Repeat("\x91", 31) + "\x00"):                                   "32 levels",
	rawToken("\x92\x70\x95\x80\x80\x80\xde\x00\x00\xd6\xff\x00\x00\x00\x01"):                     "one map in 16",
	rawToken("\x90\xc0"): "other data",
	"fm2_kA==":           "do not form",
	"fm2_lJ!E":           "character 7 is not base64",
	"TOKEN=fm2_lJPEAWvE": "must begin with",
	"FM2_lJPEAWvE":       "must begin with",
	"oauth\x00token":     "cannot carry",
}

func TestMalformedHeaders(t *testing.T) {
	c := tp.NewClient(FirstParty)
	check := func(header, says string) {
		t.Helper()
		_, err := c.NeedsDischarge(header)
		ErrorHas(t, err, says)
		ErrorIs(t, err, macaroon.ErrUnrecognizedToken)
		Lacks(t, err.Error(), header[4:])
		got, _ := c.FetchDischargeTokens(t.Context(), header)
		Equal(t, "kept the header", got == header, true)
	}
	for header, says := range malformedHeaders {
		check(header, says)
	}
	check(strings.Repeat("x", 1<<20+1), "1 MiB")
	check(strings.Repeat("x,", 1025), "1024 tokens")

	for _, atTheLimit := range []string{
		strings.Repeat("x", 1<<20), strings.Repeat("x,", 1024),
		rawToken("\x92\x70" + strings.Repeat("\x91", 30) + "\x00"),
		rawToken("\x92\x70\xd7\xff\x80\x00\x00\x00\x00\x00\x00\x01"), // a time that begins like a map
		rawToken("\x92\x70\x94\x80\x80\x80\xd6\xff\x00\x00\x00\x01"),
		rawToken("\x92\x70\x9f" + strings.Repeat("\x80", 15)),
	} {
		_, err := c.NeedsDischarge(atTheLimit)
		NoError(t, err)
	}
}

func randomCaveat(r *rand.Rand, depth int) macaroon.Caveat {
	switch r.IntN(6) {
	case 0:
		return &macaroon.ValidityWindow{NotBefore: r.Int64N(1 << 32), NotAfter: r.Int64() >> r.IntN(63)}
	case 1:
		return auth.RequireGoogleHD(strings.Repeat("é", r.IntN(1<<r.IntN(17))))
	case 2:
		ids := make([]uint64, r.IntN(40))
		for i := range ids {
			ids[i] = r.Uint64() >> r.IntN(64)
		}
		return &resources{resset.New(resset.ActionRead, ids...)}
	case 3:
		bodies := []string{"\xc3", "\xe0", "\xca\x00\x00\x00\x00", "\xcb\x00\x00\x00\x00\x00\x00\x00\x00", "\xd1\xff\x00", "\xd6\xff\x00\x00\x00\x01", "\x81\xa1a\x90"}
		return &macaroon.UnregisteredCaveat{Type: macaroon.CavMinUserDefined, RawMsgpack: []byte(bodies[r.IntN(len(bodies))])}
	case 4:
		if depth < 5 {
			return &resset.IfPresent{Ifs: macaroon.NewCaveatSet(randomCaveat(r, depth+1), randomCaveat(r, depth+1))}
		}
	}
	return auth.RequireUser(r.Uint64())
}

func randomHeader(r *rand.Rand) string {
	var tokens []string
	for range 1 + r.IntN(4) {
		var caveats []macaroon.Caveat
		for range r.IntN(4) {
			caveats = append(caveats, randomCaveat(r, 0))
		}
		for i := range r.IntN(3) {
			caveat := Caveat(Key, fmt.Sprint(Location, "/", i))
			if caveats = append(caveats, caveat); r.IntN(2) == 0 {
				tokens = append(tokens, Discharge(Key, caveat, auth.RequireUser(1)))
			}
		}
		tokens = append(tokens, []string{"fm2_", "fm1r_", "fm1a_"}[r.IntN(3)]+Token(caveats...)[4:])
		if r.IntN(3) == 0 {
			tokens = append(tokens, fmt.Sprint("fo1_", r.Uint64()))
		}
	}
	r.Shuffle(len(tokens), func(i, v int) { tokens[i], tokens[v] = tokens[v], tokens[i] })
	return []string{"", "FlyV1 ", "Bearer ", "bearer FlyV1 "}[r.IntN(4)] + strings.Join(tokens, []string{",", ", "}[r.IntN(2)])
}

func TestParserAgreesWithTheDependency(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		header := randomHeader(r)
		ours, err := token.Parse(header)
		NoError(t, err)
		theirs := Must(bundle.ParseBundleWithFilter(FirstParty, header, bundle.KeepAll))
		_, hasScheme := macaroon.StripAuthorizationScheme(header)
		Equal(t, "scheme", ours.HasScheme, hasScheme)
		Equal(t, "tokens", len(ours.Tokens), theirs.Len())
		for i, want := range bundle.Map(theirs, func(t bundle.Token) bundle.Token { return t }) {
			got := ours.Tokens[i]
			Equal(t, "text", got.Text, want.String())
			if m, ok := want.(bundle.Macaroon); ok {
				Equal(t, "macaroon", got.Macaroon, m.UnsafeMacaroon())
				Equal(t, "expiry", got.NotAfter.Unix(), min(m.UnsafeMacaroon().Expiration().Unix(), token.Never.Unix()))
			}
		}
		// To our client, a token that is long expired needs nothing.
		theirs.Filter(bundle.MacaroonPredicate(func(m bundle.Macaroon) bool {
			return m.Location() != FirstParty || time.Since(m.UnsafeMacaroon().Expiration()) < 5*time.Minute
		}))
		Equal(t, "needs", Must(tp.NewClient(FirstParty).NeedsDischarge(header)), len(theirs.UndischargedThirdPartyTickets()) > 0)
	}
}
