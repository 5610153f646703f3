package tp

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp/internal/guard"
)

// ErrDischargeRequired is for a [FirstParty]'s Verifier to fail a token with when
// a new discharge would help, as after one is revoked. It may be wrapped.
var ErrDischargeRequired = guard.ErrDischargeRequired

// A FirstParty guards the API of the service that issues tokens. Use it as a
// literal. Without a Location or a Verifier it answers 500.
type FirstParty struct {
	// Location is that of this service's permission tokens.
	Location string

	// Verifier checks signatures: [bundle.WithKey], say, perhaps inside a
	// [bundle.VerificationCache]. Attestations count only from the third parties
	// whose keys it has. The macaroons that it is handed are its own, but it must
	// not change a result that it will give again.
	//
	// It reports an outage by failing a token with a [net.Error], a context's
	// error or [ErrStoreUnavailable]. See also [ErrDischargeRequired].
	Verifier bundle.Verifier

	// Log, if set, gets one line for each request that is turned away.
	Log logrus.FieldLogger

	// Leeway is how much later than our clock a discharge's validity may start,
	// for third parties whose clocks are ahead. It moves no expiry, and does not
	// apply to permission tokens. Of wrapped windows, it reaches only those in
	// resset.IfPresent.
	Leeway time.Duration

	// CacheFor is how long a successful verification may be cached. Zero calls the Verifier on every
	// request. Validity windows, caveats and Revocations are always checked again, but a key that the
	// Verifier drops keeps working for this long. The cache applies only to this FirstParty, not to a
	// copy, and only while it has the same Verifier.
	//
	// With CacheFor, the Verifier's result must not depend on the request's context, and it must not
	// change caveats that it made after returning them. Requests share the caveats, so Prohibits must not
	// change its receiver. A result is not cached if the Verifier edited a caveat, or if a caveat does not
	// survive encoding and decoding, as an unregistered type does not.
	CacheFor time.Duration

	// Revocations, if set, is asked on every request about the token and its discharges. A revoked token
	// is invalid. A revoked discharge is ignored, so the client is asked for a new one unless the header
	// has another. An error gives a 503, and a nil pointer a 500.
	Revocations Revocations
}

// Revocations is a list of tokens and discharges that were taken back.
type Revocations interface {
	// Revoked reports whether id is on the list. That is a macaroon's
	// Nonce.UUID().String(), as tp inspect shows it, and a token shares it with all
	// that are attenuated from it. Calls overlap, and should be cheap: one request
	// can make one for each macaroon in its header, before any is verified.
	Revoked(ctx context.Context, id string) (bool, error)
}

// Require returns middleware that admits a request only if a token in its
// Authorization header verifies, and all its caveats and those of its discharges
// allow what access returns. The handler gets the caveats from [VerifiedCaveats].
// A token that does not parse, or is over a limit, is left out. The access's Now is
// the clock for every validity window, and an error from its Validate gives a 403.
//
// Other requests get the first of these that fits any of their tokens: a 503 if
// the Verifier or Revocations had an outage, a 401 whose challenge says that a
// discharge could help, a 403 if a good token does not allow the access, or a 401
// that says that the token is invalid.
//
// The process caches recent headers in 32 MiB, shared by all its first parties. Once that is full, a
// header is cached only when it is granted a second time. Caveats are checked on every request.
func (fp *FirstParty) Require(access func(*http.Request) macaroon.Access) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			g := fp.guard(access)
			g.Serve(w, r, next)
		})
	}
}

// Authorize judges a request as [FirstParty.Require] does, but neither answers nor
// logs it. It reads only r's context and Authorization header. If a token allows
// access, Authorize returns that token's key ID, which is signed and so can name the caller.
//
// Otherwise the error's text is the reason, which is for your log and not for the
// caller. The error is also an [http.Handler] that sends Require's answer. To send
// your own, get the status and the public message from the [*Error] that it wraps.
// It matches [ErrDischargeRequired] if a new discharge could help.
func (fp *FirstParty) Authorize(r *http.Request, access macaroon.Access) (keyID []byte, err error) {
	g := fp.guard(func(*http.Request) macaroon.Access { return access })
	keyID, denial := g.Authorize(r)
	if denial != nil {
		denial.Wrapped = append(denial.Wrapped, &Error{denial.Status, denial.Message})
		return nil, denial
	}
	return keyID, nil
}

func (fp *FirstParty) guard(access func(*http.Request) macaroon.Access) guard.Guard {
	g := guard.Guard{Access: access}
	if fp != nil {
		g.Location, g.Verifier, g.Log, g.Leeway = fp.Location, fp.Verifier, fp.Log, fp.Leeway
		g.CacheFor, g.Revocations, g.FirstPartyID = fp.CacheFor, fp.Revocations, &fp.Verifier
	}
	return g
}

// VerifiedCaveats returns copies of the caveats and trusted attestations of the
// token that granted the request, with those of its discharges. Pick from them
// with [macaroon.GetCaveats]. Outside [FirstParty.Require] it returns an error.
//
// A caveat is copied by encoding and decoding it. Where that does not reproduce
// it, as with one that the Verifier made, only its own fields are copied.
func VerifiedCaveats(r *http.Request) (*macaroon.CaveatSet, error) {
	caveats, ok := guard.Caveats(r.Context())
	if !ok {
		return nil, errors.New("tp: the request did not pass through FirstParty.Require")
	}
	return &macaroon.CaveatSet{Caveats: caveats}, nil
}
