package token

import (
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/superfly/macaroon"
)

// maxWrapped limits the caveats inside one wrapper. Reporting the failures of many can take quadratic time
// and memory.
const maxWrapped = 256

var errBadCaveat = errors.New("a caveat is malformed")

// Walk visits caveats and those that they wrap, and stops at the first error. It refuses a nil caveat or
// an empty wrapper, on which the macaroon package would panic.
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

// CheckForDischarge refuses caveats that no discharge could carry.
func CheckForDischarge(caveats []macaroon.Caveat) error {
	return Walk(caveats, func(c macaroon.Caveat) error {
		if _, ok := c.(*macaroon.Caveat3P); ok {
			return errors.New("a discharge with a third-party caveat of its own would never verify")
		}
		return nil
	})
}

// IsNil reports whether v is nil, or is a nil pointer or function. A nil map or
// slice is an empty one, and so a value like any other.
func IsNil(v any) bool {
	switch value := reflect.ValueOf(v); value.Kind() {
	case reflect.Pointer, reflect.Func:
		return value.IsNil()
	default:
		return v == nil
	}
}

// TimeOnly is an access that has only the time, so a caveat that needs more refuses it.
type TimeOnly struct{}

func (TimeOnly) Now() time.Time  { return time.Now() }
func (TimeOnly) Validate() error { return nil }

// Allow returns nil only if every caveat allows access. Unlike
// [macaroon.Validate], it stops at the first refusal, which keeps it linear,
// and it refuses attestations. Verification does not look for those inside
// wrappers, where any holder of a token could put one.
func Allow(caveats []macaroon.Caveat, access macaroon.Access) error {
	return AllowWithLeeway(caveats, access, time.Time{})
}

// AllowWithLeeway is [Allow], except that a validity window that starts by leewayUntil counts
// as started, even if that is in the future. It allows for a third party whose clock is ahead.
func AllowWithLeeway(caveats []macaroon.Caveat, access macaroon.Access, leewayUntil time.Time) error {
	if IsNil(access) {
		return fmt.Errorf("%w: the access is nil", macaroon.ErrInvalidAccess)
	}
	if err := access.Validate(); err != nil {
		return err
	}
	v := validator{access.Now(), leewayUntil}
	for _, c := range caveats {
		if err := checkWrapped(c); err != nil {
			return err
		}
		if err := v.prohibits(c, access); err != nil {
			return err
		}
	}
	return nil
}

// checkWrapped refuses a caveat that is or wraps an attestation, or that wraps too many others.
func checkWrapped(c macaroon.Caveat) error {
	wrapped := -1
	return Walk([]macaroon.Caveat{c}, func(c macaroon.Caveat) error {
		if macaroon.IsAttestation(c) {
			return fmt.Errorf("%w: an attestation is out of place", macaroon.ErrBadCaveat)
		}
		if wrapped++; wrapped > maxWrapped {
			return fmt.Errorf("%w: it wraps more than %d others", macaroon.ErrBadCaveat, maxWrapped)
		}
		return nil
	})
}

// A validator checks caveats. It checks validity windows itself, which saves two clock reads each, and
// calls a window's Prohibits only to get the error.
type validator struct{ now, leewayUntil time.Time }

func (v validator) prohibits(c macaroon.Caveat, access macaroon.Access) error {
	if w, ok := c.(*macaroon.ValidityWindow); ok && v.isWithin(w) {
		return nil
	}
	if isIfPresent(c) {
		return v.ifPresentProhibits(c, access)
	}
	return c.Prohibits(access)
}

func (v validator) isWithin(w *macaroon.ValidityWindow) bool {
	start, end := time.Unix(w.NotBefore, 0), time.Unix(w.NotAfter, 0)
	return (!start.After(v.now) || !start.After(v.leewayUntil)) && !v.now.After(end)
}
