package caveats

import (
	"fmt"

	"github.com/superfly/macaroon"
)

// Requester names the person or program that asks. The third party believes whoever
// sealed the ticket. With a [Review], the review starts without a visit to the page, and
// [User] and [Group] apply to this requester. A ticket may have one.
//
// It prohibits every access, so a handler that does not enforce it refuses the ticket.
type Requester struct {
	ID     string   `json:"id"`
	Label  string   `json:"label,omitzero"` // a name to show
	Email  string   `json:"email,omitzero"` // whoever has it cannot review the request
	Groups []string `json:"groups,omitzero"`
}

// CaveatType implements [macaroon.Caveat].
func (*Requester) CaveatType() macaroon.CaveatType { return requesterType }

// Name implements [macaroon.Caveat].
func (*Requester) Name() string { return "tp.Requester" }

// Prohibits implements [macaroon.Caveat].
func (*Requester) Prohibits(macaroon.Access) error { return notCarriedOut("names a requester") }

// Action is the request that a discharge allows, in the words of the service that would
// run it. It runs once, unless the ticket has a [Span]. Package gate writes it. A ticket
// may have one.
//
// It prohibits every access, so a handler that does not enforce it refuses the ticket.
type Action struct {
	ID      string `json:"id"`
	Service string `json:"service"`
	Summary string `json:"summary"`         // for the page, notices and logs
	Detail  string `json:"detail,omitzero"` // shown only on the page
}

// CaveatType implements [macaroon.Caveat].
func (*Action) CaveatType() macaroon.CaveatType { return actionType }

// Name implements [macaroon.Caveat].
func (*Action) Name() string { return "tp.Action" }

// Prohibits implements [macaroon.Caveat].
func (*Action) Prohibits(macaroon.Access) error {
	return notCarriedOut("needs the approval of one request")
}

// Span widens the [Action] in the same ticket from one request to a kind of request. The
// discharge then allows any number of them, for so many seconds from the approval. The
// Action's Summary names the kind, and its Detail shows the first request. A ticket may
// have one. The third party must make the discharge expire when that time is up.
//
// It prohibits every access, so a handler that does not enforce it refuses the ticket.
type Span struct {
	Seconds uint64 `json:"seconds"`
}

// CaveatType implements [macaroon.Caveat].
func (*Span) CaveatType() macaroon.CaveatType { return spanType }

// Name implements [macaroon.Caveat].
func (*Span) Name() string { return "tp.Span" }

// Prohibits implements [macaroon.Caveat].
func (*Span) Prohibits(macaroon.Access) error {
	return notCarriedOut("needs the approval of any number of requests")
}

// Presence makes whoever asks or approves on the page prove they are present, so that
// a stolen session is not enough.
//
// It prohibits every access, so a handler that does not enforce it refuses the ticket.
type Presence struct {
	Passkey bool `json:"passkey"` // only a passkey will do, and not a fresh sign-in
}

// CaveatType implements [macaroon.Caveat].
func (*Presence) CaveatType() macaroon.CaveatType { return presenceType }

// Name implements [macaroon.Caveat].
func (*Presence) Name() string { return "tp.Presence" }

// Prohibits implements [macaroon.Caveat].
func (*Presence) Prohibits(macaroon.Access) error {
	return notCarriedOut("needs proof that a person is there")
}

func notCarriedOut(demand string) error {
	return fmt.Errorf("%w: the ticket %s, which was not carried out", macaroon.ErrUnauthorized, demand)
}
