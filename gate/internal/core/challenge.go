package core

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp/caveats"
)

const whatToDo = `; give this answer to "tp discharge -reason WHY", which waits for reviewers, ` +
	`then repeat the very same request with what it prints as the Approval header`

// challenge returns the outcome that gives the caller a new token to have approved.
func (d *decision) challenge(why error) *Outcome {
	text, failure := d.newToken()
	if failure != nil {
		return failure
	}
	message := why.Error()
	if !errors.Is(why, errNoApproval) && !errors.Is(why, errUndischarged) {
		message += "; " + earlierTry
	}
	return &Outcome{Kind: Challenge, Status: http.StatusForbidden, Message: message + whatToDo, Cause: why, Token: text}
}

// TooLargeToShow returns the outcome of a request that reviewers could not be shown whole.
func TooLargeToShow(limit int) *Outcome {
	return Failure(http.StatusRequestEntityTooLarge, fmt.Sprintf(
		"the request is too large to show to reviewers whole, and the limit is %d bytes; make it smaller, "+
			"or ask the gate's operator to allow it: with -max-shown or a rule's -show-part, or in Go with MaxShown or Describe", limit))
}

// newToken makes a token for the request. Its key ID is the request's digest, its first
// caveat is the gate's own time limit, and its second needs the third party's discharge.
func (d *decision) newToken() (text string, failure *Outcome) {
	g, limit := d.gate, d.gate.ShownLimit(d.Approval)
	summary, detail := d.Show(limit)
	if len(summary)+len(detail) > limit {
		return "", TooLargeToShow(limit)
	}
	key, err := g.signingKey(g.Key)
	if err != nil {
		return "", InternalError(err)
	}
	m, err := macaroon.New(d.digest, g.Location, key)
	if err != nil {
		return "", InternalError(err)
	}
	d.approvalID = m.Nonce.UUID().String()
	deadline := time.Now().Add(cmp.Or(g.Lifetime, defaultLifetime)).Truncate(time.Second)
	d.tokenExpires = deadline.Add(d.Span) // a span that is approved at the deadline still lasts its time
	action := &caveats.Action{ID: d.approvalID, Service: g.Location, Summary: summary, Detail: detail}
	terms := slices.Concat(d.Policy.conditions, []macaroon.Caveat{d.Caller, action, &macaroon.ValidityWindow{NotAfter: deadline.Unix()}})
	if seconds := uint64(d.Span / time.Second); seconds > 0 {
		// Only the third party knows when the approval is given, so it must limit the discharge.
		terms = append(terms, &caveats.Span{Seconds: seconds}, new(auth.MaxValidity(seconds)))
	}
	ticket, err := macaroon.NewCaveat3P(g.Key, g.ThirdParty, terms...)
	if err == nil {
		err = m.Add(&macaroon.ValidityWindow{NotAfter: d.tokenExpires.Unix()}, ticket)
	}
	if err == nil {
		text, err = m.String()
	}
	if err != nil {
		return "", InternalError(err)
	}
	return text, nil
}
