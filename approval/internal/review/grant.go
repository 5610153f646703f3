package review

import (
	"errors"
	"slices"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/policy"
	"github.com/macfly-go/tp/internal/token"
)

// clockSkew starts a discharge early, for a first party whose clock is behind.
const clockSkew = time.Minute

// A Grant is the most that a review's discharge will allow. It is fixed when the requester asks, so
// that reviewers grant only what they were shown.
type Grant struct {
	Caveats   []byte `json:"caveats"`             // MessagePack, without the top-level windows
	Seconds   int64  `json:"seconds,omitzero"`    // from the approval; zero is no limit
	NotBefore int64  `json:"not_before,omitzero"` // Unix
}

// newGrant stores the caveats, and turns their windows into a duration.
func newGrant(all []macaroon.Caveat, now time.Time) (*Grant, error) {
	if err := token.CheckForDischarge(all); err != nil {
		return nil, err
	}
	begins, ends := policy.WindowOverlap(all)
	g := &Grant{NotBefore: begins}
	if ends <= max(now.Unix(), begins) {
		return nil, errors.New("the windows that Page.Caveats gave leave a discharge no time")
	}
	if left := ends - now.Unix(); left < int64(policy.Forever/time.Second) {
		g.Seconds = left
	}
	var err error
	g.Caveats, err = macaroon.NewCaveatSet(policy.WithoutWindows(all)...).MarshalMsgpack()
	return g, err
}

// Duration returns how long the discharge lasts at most.
func (g *Grant) Duration() time.Duration {
	if g.Seconds == 0 {
		return policy.Forever
	}
	return time.Duration(g.Seconds) * time.Second
}

// dischargeCaveats returns the grant's caveats for a discharge made now, narrowed by later ones. It
// drops attestations among those, since they would add to what reviewers saw.
func (g *Grant) dischargeCaveats(later []macaroon.Caveat, now time.Time) ([]macaroon.Caveat, error) {
	all, err := token.DecodeCaveats(g.Caveats)
	if err != nil {
		return nil, err
	}
	if g.Seconds != 0 || g.NotBefore > now.Unix() {
		window := Window(now, g.Duration())
		window.NotBefore = max(window.NotBefore, g.NotBefore)
		all = append(all, window)
	}
	return append(all, slices.DeleteFunc(slices.Clone(later), macaroon.IsAttestation)...), nil
}

// withMaxValidity adds a window for the ticket's MaxValidity, starting now.
func (t Terms) withMaxValidity(all []macaroon.Caveat, now time.Time) []macaroon.Caveat {
	if t.MaxValidity < policy.Forever {
		return append(slices.Clone(all), Window(now, t.MaxValidity))
	}
	return slices.Clone(all)
}

// withVouched adds who asked and who approved, if Page.Attest is set. A gate always needs that.
func (t Terms) withVouched(all []macaroon.Caveat, app *AppInput, asker Party, approvedBy []string) []macaroon.Caveat {
	if !app.Attest && t.Action == nil {
		return all
	}
	return append(all, &caveats.Vouched{ID: asker.ID, Email: asker.Person.Email, ApprovedBy: approvedBy})
}

// Window returns the validity of a discharge that is made now and lasts for d.
func Window(now time.Time, d time.Duration) *macaroon.ValidityWindow {
	return &macaroon.ValidityWindow{NotBefore: now.Add(-clockSkew).Unix(), NotAfter: now.Add(d).Unix()}
}

// TimeLeft returns the time until the first of the caveats' windows ends, or Forever.
func TimeLeft(all []macaroon.Caveat, now time.Time) time.Duration {
	_, ends := policy.WindowOverlap(all)
	return min(time.Unix(ends, 0).Sub(now), policy.Forever)
}
