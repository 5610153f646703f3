package login

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/web/proof"
)

const (
	// maxClockSkew is how far the provider's clock may be from ours.
	maxClockSkew = 30 * time.Second
	// rounding allows for claims in whole seconds, and for our replicas' clocks.
	rounding = 2 * time.Second
)

// ConfirmURL returns the URL at which the visitor signs in again, as the same
// account, and comes back to pageURL with a proof for that page's flow. The provider
// is sent max_age=0, and must answer with an auth_time that shows a new sign-in.
func (p *Provider) ConfirmURL(pageURL string) string {
	return p.link(paramFresh, pageURL)
}

// Confirmed reports whether r has the proof that v came through ConfirmURL for
// pageURL's flow in the last five minutes.
func (p *Provider) Confirmed(r *http.Request, v *approval.Visitor, pageURL string) bool {
	subject, ok := p.cookies.Proofs.Holder(r, pageURL)
	return ok && v != nil && subject == v.ID
}

// checkFresh checks that the ID token proves a sign-in by a's account since a began.
// The browser could have removed max_age from the request, so only the token counts.
func (a attempt) checkFresh(idToken claims) *problem {
	if idToken.text("sub") != a.Subject {
		return anotherAccount
	}
	signedIn, hasAuthTime := idToken.time("auth_time")
	issued, hasIssued := idToken.time("iat")
	if !hasAuthTime || !hasIssued {
		return noAuthTime.because(errors.New("the ID token lacks auth_time or iat, as a number"))
	}
	// iat minus auth_time is the sign-in's age by the provider's own clock, which needs no
	// allowance for skew. Some providers backdate iat, so our clock must roughly agree too.
	limit := min(time.Since(a.StartTime()), proof.Lifetime)
	age := time.Since(signedIn)
	if issued.Sub(signedIn) > limit+rounding || age > limit+maxClockSkew || age < -maxClockSkew {
		return notFresh.because(fmt.Errorf("its auth_time is %s, and this server's clock says %s",
			signedIn.UTC().Format(time.RFC3339), time.Now().UTC().Format(time.RFC3339)))
	}
	return nil
}

// time reads a claim that is a number of seconds since 1970.
func (c claims) time(name string) (time.Time, bool) {
	var seconds float64
	if json.Unmarshal(c[name], &seconds) != nil || seconds <= 0 || seconds > 1<<40 {
		return time.Time{}, false
	}
	return time.Unix(int64(seconds), 0), true
}
