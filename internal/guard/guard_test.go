package guard_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"
	"github.com/superfly/macaroon/bundle"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A lenientClaim is an attestation that, unlike the dependency's, prohibits nothing.
type lenientClaim string

func init()                                           { macaroon.RegisterCaveatType(new(lenientClaim)) }
func (*lenientClaim) CaveatType() macaroon.CaveatType { return macaroon.CavMinUserDefined + 1 }
func (*lenientClaim) Name() string                    { return "LenientClaim" }
func (*lenientClaim) Prohibits(macaroon.Access) error { return nil }
func (*lenientClaim) IsAttestation() bool             { return true }

func forged(caveats ...macaroon.Caveat) string {
	m := Must(macaroon.New(KeyID, FirstParty, macaroon.NewSigningKey()))
	Check(m.Add(caveats...))
	return Must(m.String())
}

func TestRequire(t *testing.T) {
	caveat, past, write := Caveat(Key, Location), Window(-2*time.Hour, -time.Hour), resset.ActionWrite
	token, fresh, stale := Token(caveat), Discharge(Key, caveat, Window(-time.Minute, time.Hour)), Discharge(Key, caveat, past)
	early := Discharge(Key, caveat, Window(time.Hour, 2*time.Hour))
	claim := lenientClaim("admin")
	wrapped := func(caveats ...macaroon.Caveat) string {
		return Token(&resset.IfPresent{Ifs: macaroon.NewCaveatSet(caveats...), Else: resset.ActionAll})
	}
	now := []macaroon.Caveat{Window(-time.Minute, time.Hour)}
	for name, c := range map[string]struct{ header, want string }{
		"good":                    {Header(token, fresh), "ok"},
		"stale before fresh":      {Header(token, stale, early, fresh), "ok"},
		"forged beside real":      {Header(forged(), "fo1_x", token, ForgedDischarge(caveat), fresh), "ok"},
		"second token allows":     {Header(Token(&write), Token()), "ok"},
		"no header":               {"", "invalid"},
		"discharge alone":         {Header(fresh), "invalid"},
		"malformed":               {HugeLengthToken, "invalid"},
		"empty wrapper":           {EmptyWrapperToken, "invalid"},
		"forged":                  {forged(), "invalid"},
		"forged discharge":        {Header(token, ForgedDischarge(caveat)), "invalid"},
		"forged, stale":           {Header(forged(caveat), stale), "invalid"},
		"expired":                 {Token(past, caveat), "invalid"},
		"missing discharge":       {token, "discharge"},
		"stale discharge":         {Header(token, stale), "discharge"},
		"a discharge might allow": {Header(Token(&write), token), "discharge"},
		"token forbids":           {Header(forged(), Token(&write)), "forbidden"},
		"discharge forbids":       {Header(token, Discharge(Key, caveat, &write)), "forbidden"},
		"wrapped attestation":     {wrapped(&claim), "forbidden"},
		"256 wrapped":             {wrapped(slices.Repeat(now, 256)...), "ok"},
		"257 wrapped":             {wrapped(slices.Repeat(now, 257)...), "forbidden"},
	} {
		log, logged := CaptureLog()
		fp := NewFirstParty()
		fp.Log = log
		Equal(t, name, VerdictOn(t, fp, c.header), c.want)
		Equal(t, name+" is logged", logged.Len() > 0, c.want != "ok")
		Lacks(t, logged.String(), "fm2_")
	}
}

func TestHandlerSeesTheGrantingTokensCaveats(t *testing.T) {
	trusted, untrusted := Caveat(Key, Location), Caveat(Key, "https://other.example.test")
	seven, eight, read, write := auth.FlyioUserID(7), auth.FlyioUserID(8), resset.ActionRead, resset.ActionWrite
	header := Header(Token(&write), Token(&read, trusted, untrusted), Discharge(Key, trusted, &seven), Discharge(Key, untrusted, &eight))
	var got []macaroon.Caveat
	Call(Guarded(NewFirstParty(), func(_ http.ResponseWriter, r *http.Request) { got = Must(tp.VerifiedCaveats(r)).Caveats }), "GET", "/", "", "Authorization", header)
	Equal(t, "caveats", got, []macaroon.Caveat{&read, &seven})

	_, err := tp.VerifiedCaveats(httptest.NewRequest("GET", "/", nil))
	ErrorHas(t, err, "Require")
}

func TestKeyIDIsThatOfTheGrantingToken(t *testing.T) {
	named := func(name string, key macaroon.SigningKey, caveats ...macaroon.Caveat) string {
		return text(extend(Must(macaroon.New([]byte(name), FirstParty, key)), caveats...))
	}
	header := Header(named("forged", macaroon.NewSigningKey()), named("forbidden", SigningKey, write), named("granting", SigningKey), named("later", SigningKey))
	anyName := bundle.KeyResolver(func(_ context.Context, _ macaroon.Nonce) (macaroon.SigningKey, map[string][]macaroon.EncryptionKey, error) {
		return SigningKey, nil, nil
	})
	fp := withVerifier(func(ctx context.Context, permission bundle.Macaroon, discharges []bundle.Macaroon) bundle.VerificationResult {
		defer clear(permission.Nonce().KID)
		return anyName.VerifyOne(ctx, permission, discharges)
	})
	for _, fp.CacheFor = range []time.Duration{0, 0, 0, time.Hour, time.Hour} {
		id := Must(fp.Authorize(requestWith(header), Reading{}))
		Equal(t, "key ID", string(id), "granting")
		clear(id)
	}
}

// countingVerifier adds up the bytes that it is asked to verify.
func countingVerifier(bytes *int) bundle.VerifierFunc {
	return func(ctx context.Context, permission bundle.Macaroon, discharges []bundle.Macaroon) bundle.VerificationResult {
		*bytes += len(permission.String()) + len(bundle.String(discharges...))
		return bundle.WithKey(KeyID, SigningKey, nil).VerifyOne(ctx, permission, discharges)
	}
}

func TestCachedVerificationDoesNotOutliveTheToken(t *testing.T) {
	Bubble(t, func(t *testing.T, _ *Network) {
		var verified int
		fp := &tp.FirstParty{Location: FirstParty, Verifier: bundle.NewVerificationCache(countingVerifier(&verified), 24*time.Hour, 10)}
		caveat := Caveat(Key, Location)
		header := Header(Token(Window(0, time.Hour), caveat), Discharge(Key, caveat, Window(0, time.Minute)))
		for _, want := range []string{"ok", "ok"} {
			Equal(t, "verdict", VerdictOn(t, fp, header), want)
		}
		Equal(t, "verified once", verified < len(header), true)
		time.Sleep(61 * time.Second)
		Equal(t, "after the discharge", VerdictOn(t, fp, header), "discharge")
		time.Sleep(time.Hour)
		Equal(t, "after the token", VerdictOn(t, fp, header), "invalid")
	})
}

func TestStuffedHeaderCostsLinearWork(t *testing.T) {
	caveat := Caveat(Key, Location)
	var tokens []string
	for range 511 {
		tokens = append(tokens, Token(caveat), ForgedDischarge(caveat))
	}
	own := Caveat(Key, Location)
	header := Header(append(tokens, Token(own), Discharge(Key, own))...)
	var verified int
	Equal(t, "verdict", VerdictOn(t, &tp.FirstParty{Location: FirstParty, Verifier: countingVerifier(&verified)}, header), "ok")
	if verified > 17*len(header) {
		t.Errorf("verified %d times the header's size", verified/len(header))
	}
}

func TestMissingConfigurationLetsNobodyIn(t *testing.T) {
	verifier := NewFirstParty().Verifier
	for _, fp := range []*tp.FirstParty{nil, {}, {Location: FirstParty}, {Verifier: verifier}} {
		Equal(t, "verdict", VerdictOn(t, fp, Token()), "500 Internal Server Error")
	}
	for _, access := range []func(*http.Request) macaroon.Access{nil, func(*http.Request) macaroon.Access { return nil }} {
		Equal(t, "status", Call(NewFirstParty().Require(access)(Respond(200, "")), "GET", "/", "", "Authorization", Token()).Code, 500)
	}
	silent := bundle.VerifierFunc(func(context.Context, bundle.Macaroon, []bundle.Macaroon) bundle.VerificationResult { return nil })
	Equal(t, "verdict", VerdictOn(t, &tp.FirstParty{Location: FirstParty, Verifier: silent}, Token()), "invalid")
}

func TestDischargeThatExpiresDuringVerification(t *testing.T) {
	Bubble(t, func(t *testing.T, _ *Network) {
		slow := bundle.KeyResolver(func(context.Context, macaroon.Nonce) (macaroon.SigningKey, map[string][]macaroon.EncryptionKey, error) {
			time.Sleep(2 * time.Second)
			return SigningKey, nil, nil
		})
		caveat := Caveat(Key, Location)
		header := Header(Token(caveat), Discharge(Key, caveat, Window(0, time.Second)))
		Equal(t, "verdict", VerdictOn(t, &tp.FirstParty{Location: FirstParty, Verifier: slow}, header), "discharge")
		Equal(t, "a token that does", VerdictOn(t, &tp.FirstParty{Location: FirstParty, Verifier: slow}, Token(Window(0, time.Second))), "invalid")
	})
}

func TestBindingsCostLinearWork(t *testing.T) {
	for count, want := range map[int]string{3: "ok", 2000: "invalid"} {
		parent, caveat := Must(macaroon.New(KeyID, FirstParty, SigningKey)), Caveat(Key, Location)
		_, discharge, err := macaroon.DischargeTicket(Key, Location, caveat.Ticket)
		NoError(t, err)
		var windows, bindings []macaroon.Caveat
		for i := range count {
			windows = append(windows, Window(-time.Hour, time.Hour+time.Duration(i)*time.Second))
			bindings = append(bindings, &macaroon.BindToParentToken{0})
		}
		NoError(t, parent.Add(append(windows, caveat)...))
		NoError(t, discharge.BindToParentMacaroon(parent))
		if count > 3 {
			discharge.UnsafeCaveats.Caveats = bindings
		}
		var verified int
		fp := &tp.FirstParty{Location: FirstParty, Verifier: countingVerifier(&verified)}
		Equal(t, "verdict", VerdictOn(t, fp, Header(Must(parent.String()), Must(discharge.String()))), want)
		Equal(t, "reached the verifier", verified > 0, want == "ok")
	}
}
