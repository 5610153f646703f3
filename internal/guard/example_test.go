package guard_test

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const api = FirstParty

func show(h http.Handler, method, header string) {
	w := Call(h, method, "/", "", "Authorization", header)
	fmt.Printf("%d [%s]\n", w.Code, w.Header().Get("WWW-Authenticate"))
}

type request struct{ method string }

func (request) Now() time.Time  { return time.Now() }
func (request) Validate() error { return nil }

func (r request) GetAction() resset.Action {
	if r.method == http.MethodGet {
		return resset.ActionRead
	}
	return resset.ActionWrite
}

func Example_access() {
	first := NewFirstParty()
	guard := first.Require(func(r *http.Request) macaroon.Access { return request{r.Method} })

	readOnly := Token(new(resset.ActionRead))
	show(guard(Respond(200, "")), "GET", readOnly)
	show(guard(Respond(200, "")), "POST", readOnly)
	// Output:
	// 200 []
	// 403 []
}

func Example_revocation() {
	keyID, signingKey := KeyID, SigningKey
	revoked := map[string]bool{}

	keys := bundle.WithKey(keyID, signingKey, nil)
	verify := func(ctx context.Context, token bundle.Macaroon, discharges []bundle.Macaroon) bundle.VerificationResult {
		for _, d := range discharges {
			if revoked[d.Nonce().UUID().String()] {
				return &bundle.FailedMacaroon{UnverifiedMacaroon: token.Unverified(), Err: tp.ErrDischargeRequired}
			}
		}
		return keys.VerifyOne(ctx, token, discharges)
	}
	first := &tp.FirstParty{Location: api, Verifier: bundle.VerifierFunc(verify)}

	caveat := Caveat(Key, Location)
	discharge := vouch(caveat)
	h, header := Guarded(first, Respond(200, "")), Header(Token(caveat), text(discharge))
	show(h, "GET", header)
	revoked[discharge.Nonce.UUID().String()] = true
	show(h, "GET", header)
	// Output:
	// 200 []
	// 401 [FlyV1 error="discharge_required"]
}

func Example_leeway() {
	verifier := signatures
	first := &tp.FirstParty{Location: api, Verifier: verifier, Leeway: 30 * time.Second}

	caveat := Caveat(Key, Location)
	for _, ahead := range []time.Duration{20 * time.Second, time.Minute} {
		show(Guarded(first, Respond(200, "")), "GET", Header(Token(caveat), Discharge(Key, caveat, Window(ahead, time.Hour))))
	}
	// Output:
	// 200 []
	// 401 [FlyV1 error="discharge_required"]
}

func Example_verificationCache() {
	keys := signatures
	first := &tp.FirstParty{Location: api, Verifier: bundle.NewVerificationCache(keys, time.Minute, 10_000)}

	show(Guarded(first, Respond(200, "")), "GET", Token())
	// Output: 200 []
}
