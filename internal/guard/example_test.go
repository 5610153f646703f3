package guard_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/superfly/macaroon"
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

type list map[string]bool

func (l list) Revoked(_ context.Context, id string) (bool, error) { return l[id], nil }

func Example_revocation() {
	verifier, revoked := signatures, list{}
	first := &tp.FirstParty{Location: api, Verifier: verifier, Revocations: revoked}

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

func Example_cacheFor() {
	verifier := signatures
	first := &tp.FirstParty{Location: api, Verifier: verifier, CacheFor: time.Minute}

	show(Guarded(first, Respond(200, "")), "GET", Token())
	// Output: 200 []
}

func Example_authorize() {
	first := NewFirstParty()
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		keyID, err := first.Authorize(r, request{r.Method})
		if err != nil {
			refusal, _ := errors.AsType[*tp.Error](err)
			http.Error(w, refusal.Msg, refusal.StatusCode)
			return
		}
		fmt.Printf("the caller is %s\n", keyID)
	})

	show(h, "GET", Token(new(resset.ActionRead)))
	show(h, "POST", Token(new(resset.ActionRead)))
	// Output:
	// the caller is test key
	// 200 []
	// 403 []
}
