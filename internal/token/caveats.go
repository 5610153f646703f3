package token

import (
	"errors"
	"fmt"

	"github.com/superfly/macaroon"
)

// maxWrapped bounds the caveats inside one wrapper. The dependency's wrappers
// take quadratic time and memory to report that many of them failed.
const maxWrapped = 256

var errBadCaveat = errors.New("a caveat is malformed")

// Walk visits caveats and all that they wrap, up to the first error. It refuses
// the shapes on which the dependency would panic.
func Walk(caveats []macaroon.Caveat, visit func(macaroon.Caveat) error) error {
	for _, c := range caveats {
		if c == nil {
			return errBadCaveat
		}
		if err := visit(c); err != nil {
			return err
		}
		if wrapper, ok := c.(macaroon.WrapperCaveat); ok {
			inner := wrapper.Unwrap()
			if inner == nil {
				return errBadCaveat
			}
			if err := Walk(inner.Caveats, visit); err != nil {
				return err
			}
		}
	}
	return nil
}

// Allow returns nil only if every caveat allows access. Unlike
// [macaroon.Validate], it stops at the first refusal, which keeps it linear,
// and it refuses attestations. Verification does not look for those inside
// wrappers, where any holder of a token could put one.
func Allow(caveats []macaroon.Caveat, access macaroon.Access) error {
	if access == nil {
		return fmt.Errorf("%w: the access is nil", macaroon.ErrInvalidAccess)
	}
	if err := access.Validate(); err != nil {
		return err
	}
	for i, c := range caveats {
		wrapped := -1
		err := Walk(caveats[i:i+1], func(c macaroon.Caveat) error {
			if macaroon.IsAttestation(c) {
				return fmt.Errorf("%w: an attestation is out of place", macaroon.ErrBadCaveat)
			}
			if wrapped++; wrapped > maxWrapped {
				return fmt.Errorf("%w: it wraps more than %d others", macaroon.ErrBadCaveat, maxWrapped)
			}
			return nil
		})
		if err == nil {
			err = c.Prohibits(access)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
