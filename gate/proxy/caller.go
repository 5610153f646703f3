package proxy

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/internal/guard"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/policy"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	// signatureCacheTime can be long, since the keys never change. Expiry and revocation are
	// still checked on every request.
	signatureCacheTime = 5 * time.Minute

	// unnamedKeyID is what "tp mint" gives a token when it is told no name.
	unnamedKeyID = "default"

	// basicChallenge makes git send its password.
	basicChallenge = `Basic realm="tp gate: give the token as the password"`
)

func (s *server) newFirstParty() *tp.FirstParty {
	if len(s.TokenKeys) == 0 {
		return nil
	}
	return &tp.FirstParty{
		Location: s.Gate.Location, Verifier: bundle.VerifierFunc(s.verify), CacheFor: signatureCacheTime, Revocations: s.Gate.Revocations,
	}
}

// verify tries each key, since a token's key ID names its caller and not its key.
func (s *server) verify(ctx context.Context, token bundle.Macaroon, discharges []bundle.Macaroon) (result bundle.VerificationResult) {
	for _, key := range s.TokenKeys {
		result = bundle.WithKey(token.Nonce().KID, key, nil).VerifyOne(ctx, token, discharges)
		if _, ok := result.(*bundle.VerifiedMacaroon); ok {
			break
		}
	}
	return result
}

// authenticate returns the caller, or else the outcome that turns the request away.
func (c *call) authenticate() (*caveats.Requester, *core.Outcome) {
	if c.tokens != nil {
		return c.authenticateToken()
	}
	return core.CheckCaller(c.Gate.Caller(c.r))
}

func (c *call) authenticateToken() (*caveats.Requester, *core.Outcome) {
	r := c.r
	if _, password, isBasic := r.BasicAuth(); isBasic {
		if c.isFromAnotherSite() { // a browser adds a remembered password by itself
			return nil, core.Failure(http.StatusForbidden, "a password is not accepted in a request that another site may have made; send the token after Bearer instead")
		}
		r = r.WithContext(r.Context())
		r.Header = http.Header{"Authorization": {password}}
	}
	keyID, err := c.tokens.Authorize(r, timeOnly{})
	if denial, ok := errors.AsType[*guard.Denial](err); ok {
		if denial.Challenge != "" {
			c.w.Header().Set(wire.HeaderChallenge, denial.Challenge)
			if !c.isFromAnotherSite() {
				c.w.Header().Add(wire.HeaderChallenge, basicChallenge)
			}
		}
		return nil, &core.Outcome{Status: denial.Status, Message: denial.Message, Cause: err}
	} else if err != nil {
		return nil, core.InternalError(err)
	}
	caller := policy.RequesterNamed(string(keyID))
	if caller.ID == "" || caller.ID == unnamedKeyID || safetext.Clean(caller.ID) != caller.ID {
		return nil, core.Failure(http.StatusForbidden, `the token names no caller; make one with "tp mint -key-id NAME"`)
	}
	return caller, nil
}

// isFromAnotherSite reports whether a page of another origin may have made a browser send the request.
func (c *call) isFromAnotherSite() bool {
	if site := c.r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	if page := c.r.Header.Get("Origin"); page != "" { // all that an older browser sends
		return !origin.Listed(c.location, page)
	}
	// Over plain HTTP, a browser's GET has neither header, wherever it comes from.
	return c.location.Scheme == "http" && strings.HasPrefix(c.r.UserAgent(), "Mozilla/")
}

// timeOnly is an access that tells only the time, so a caveat that asks for more refuses it.
type timeOnly struct{}

func (timeOnly) Now() time.Time  { return time.Now() }
func (timeOnly) Validate() error { return nil }
