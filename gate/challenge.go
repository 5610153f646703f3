package gate

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/pin"
)

const whatToDo = `; give this answer to "tp discharge -reason WHY", which waits for reviewers, ` +
	`then repeat the very same request with what it prints as the Approval header`

// challenge returns the answer with a new token. The token's key ID is the request's
// digest, its first caveat is the gate's own window, and its second needs the approval.
func (h *held) challenge(why error) *stop {
	summary, detail := h.shown()
	if limit := cmp.Or(h.MaxShown, pin.DefaultShown); len(summary)+len(detail) > limit {
		return &stop{status: http.StatusRequestEntityTooLarge, message: fmt.Sprintf(
			"the request is too large to show to reviewers whole, and the limit is %d bytes; make it smaller, "+
				"or have the gate's operator raise MaxShown (-max-shown) or sum it up with a Describe", limit)}
	}
	key, err := h.signingKey()
	if err != nil {
		return failure(err)
	}
	m, err := macaroon.New(h.digest, h.Location, key)
	if err != nil {
		return failure(err)
	}
	h.approval = approval{id: m.Nonce.UUID().String()}
	window := &macaroon.ValidityWindow{NotAfter: time.Now().Add(cmp.Or(h.Lifetime, defaultLifetime)).Unix()}
	action := &caveats.Action{ID: h.approval.id, Service: h.Location, Summary: summary, Detail: detail}
	ticket, err := macaroon.NewCaveat3P(h.Key, h.ThirdParty, slices.Concat(h.policy.conditions, []macaroon.Caveat{h.caller, action, window})...)
	if err == nil {
		err = m.Add(window, ticket)
	}
	var text string
	if err == nil {
		text, err = m.String()
	}
	if err != nil {
		return failure(err)
	}
	return &stop{status: http.StatusForbidden, message: why.Error() + whatToDo, cause: why, token: text}
}
