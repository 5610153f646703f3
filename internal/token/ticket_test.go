package token_test

import (
	"testing"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

func TestOpenTicket(t *testing.T) {
	want := []macaroon.Caveat{auth.RequireUser(1), auth.RequireUser(2)}
	ticket := Caveat(Key, Location, want...).Ticket
	caveats, discharge, err := token.OpenTicket(Key, Location, ticket)
	NoError(t, err)
	Equal(t, "caveats", caveats, want)
	Equal(t, "the discharge's ticket", discharge.Nonce.KID, ticket)

	_, _, err = token.OpenTicket(macaroon.NewEncryptionKey(), Location, ticket)
	ErrorIs(t, err, token.ErrTicketSealed)

	for _, malformed := range []*macaroon.UnregisteredCaveat{
		{Type: macaroon.CavIfPresent, RawMsgpack: []byte("\x92\xc0\x00")}, // wraps nothing
		{Type: 0x70, RawMsgpack: []byte("\x81\x90\x00")},                  // an array as a map's key
	} {
		_, _, err = token.OpenTicket(Key, Location, Caveat(Key, Location, malformed).Ticket)
		ErrorHas(t, err, "malformed")
	}
}

func TestFreshDischargeReplacesOnlyItsOwn(t *testing.T) {
	caveat, other := Caveat(Key, Location), Caveat(Key, Location)
	// A permission token whose key id is the ticket is no discharge for it.
	permission := Must(Must(macaroon.New(caveat.Ticket, FirstParty, SigningKey)).String())
	kept, fresh := Discharge(Key, other), Discharge(Key, caveat)
	h := Must(token.Parse(Header(permission, Discharge(Key, caveat), "fo1_x", kept)))
	Equal(t, "header", h.With(FirstParty, Must(token.Parse(fresh)).Tokens...).String(), Header(permission, "fo1_x", kept, fresh))
}
