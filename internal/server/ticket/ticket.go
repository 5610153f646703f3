// Package ticket opens and discharges tickets, and carries one from a third
// party's middleware to its handler.
package ticket

import (
	"errors"
	"fmt"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/token"
)

// ErrBadKeySize is a mistake in the third party's configuration.
var ErrBadKeySize = fmt.Errorf("wrong key size: TP.Key and each of TP.OldKeys must be %d bytes", macaroon.EncryptionKeySize)

// A Ticket has been opened, and can be discharged once.
type Ticket struct {
	Sealed    []byte
	Caveats   []macaroon.Caveat
	discharge *macaroon.Macaroon
}

// Open opens a ticket with whichever key sealed it.
func Open(location string, key macaroon.EncryptionKey, oldKeys []macaroon.EncryptionKey, sealed []byte) (Ticket, error) {
	if len(key) != macaroon.EncryptionKeySize {
		return Ticket{}, fmt.Errorf("%w, and Key has %d", ErrBadKeySize, len(key))
	}
	for i, key := range oldKeys {
		if len(key) != macaroon.EncryptionKeySize {
			return Ticket{}, fmt.Errorf("%w, and OldKeys[%d] has %d", ErrBadKeySize, i, len(key))
		}
	}
	caveats, discharge, err := token.OpenTicket(key, location, sealed)
	for _, key := range oldKeys {
		if !errors.Is(err, token.ErrTicketSealed) {
			break
		}
		caveats, discharge, err = token.OpenTicket(key, location, sealed)
	}
	if err != nil {
		return Ticket{}, err
	}
	return Ticket{sealed, caveats, discharge}, nil
}

// Discharge finishes the ticket's discharge.
func (t Ticket) Discharge(caveats []macaroon.Caveat) (string, error) {
	if err := token.CheckForDischarge(caveats); err != nil {
		return "", err
	}
	if err := t.discharge.Add(caveats...); err != nil {
		return "", err
	}
	return t.discharge.String()
}
