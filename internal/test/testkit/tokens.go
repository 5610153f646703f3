// Package testkit has the fixtures that this module's tests share.
package testkit

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"
)

// FirstParty is the location of the tokens that Token makes.
const FirstParty = "https://api.example.test"

// The first party's signing key, and its id.
var (
	KeyID      = []byte("test key")
	SigningKey = macaroon.NewSigningKey()
)

// Must returns value, or panics with the error of a step that cannot fail.
func Must[T any](value T, err error) T {
	Check(err)
	return value
}

// Check panics with the error of a step that cannot fail.
func Check(err error) {
	if err != nil {
		panic(err)
	}
}

// Clock is an access that gives only the time.
type Clock struct{}

// Now implements [macaroon.Access].
func (Clock) Now() time.Time { return time.Now() }

// Validate implements [macaroon.Access].
func (Clock) Validate() error { return nil }

// Window returns the validity from one offset from now to another.
func Window(from, to time.Duration) *macaroon.ValidityWindow {
	now := time.Now()
	return &macaroon.ValidityWindow{NotBefore: now.Add(from).Unix(), NotAfter: now.Add(to).Unix()}
}

// Caveat returns a third-party caveat with a new ticket.
func Caveat(key macaroon.EncryptionKey, location string, caveats ...macaroon.Caveat) *macaroon.Caveat3P {
	return Must(macaroon.NewCaveat3P(key, location, caveats...))
}

// Token returns a permission token of FirstParty.
func Token(caveats ...macaroon.Caveat) string {
	m := Must(macaroon.New(KeyID, FirstParty, SigningKey))
	Check(m.Add(caveats...))
	return Must(m.String())
}

// Discharge returns a discharge for a caveat, made without a server.
func Discharge(key macaroon.EncryptionKey, caveat *macaroon.Caveat3P, caveats ...macaroon.Caveat) string {
	_, m, err := macaroon.DischargeTicket(key, caveat.Location, caveat.Ticket)
	Check(err)
	Check(m.Add(caveats...))
	return Must(m.String())
}

// Header joins tokens, with the FlyV1 scheme.
func Header(tokens ...string) string { return "FlyV1 " + strings.Join(tokens, ",") }

// Verify returns nil if every permission token in the header verifies and is
// valid now. It uses the dependency alone.
func Verify(header string) error {
	b, err := bundle.ParseBundle(FirstParty, header)
	if err != nil {
		return err
	}
	verified, err := b.Verify(context.Background(), bundle.WithKey(KeyID, SigningKey, nil))
	err = errors.Join(err, b.Error())
	for _, caveats := range verified {
		err = errors.Join(err, caveats.Validate(Clock{}))
	}
	return err
}
