package token

import (
	"errors"

	"github.com/superfly/macaroon"
)

// CheckForDischarge refuses caveats that no discharge could carry.
func CheckForDischarge(caveats []macaroon.Caveat) error {
	return Walk(caveats, func(c macaroon.Caveat) error {
		if _, ok := c.(*macaroon.Caveat3P); ok {
			return errors.New("a discharge with a third-party caveat of its own would never verify")
		}
		return nil
	})
}

// DecodeCaveats reads caveats that this module encoded and sealed.
func DecodeCaveats(raw []byte) (caveats []macaroon.Caveat, err error) {
	defer func() {
		if recover() != nil {
			caveats, err = nil, errBadCaveat
		}
	}()
	if _, err := checkStructure(raw); err != nil {
		return nil, errBadCaveat
	}
	set, err := macaroon.DecodeCaveats(raw)
	if err != nil {
		return nil, errBadCaveat
	}
	return set.Caveats, nil
}
