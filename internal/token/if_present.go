package token

import (
	"errors"
	"reflect"

	"github.com/superfly/macaroon"
)

// Each time that an inner caveat refuses, resset.IfPresent copies the text of all earlier refusals, which
// takes quadratic time. So we give it inner caveats whose errors have no text. The decision is still its
// own.
//
// Importing resset would register its caveat types in every user's program, so
// the type is known by its number and reached by reflection.

func isIfPresent(c macaroon.Caveat) bool {
	if c.CaveatType() != macaroon.CavIfPresent {
		return false
	}
	t := reflect.TypeOf(c)
	return t.Kind() == reflect.Pointer && t.Elem().PkgPath() == "github.com/superfly/macaroon/resset"
}

// ifPresentProhibits is c.Prohibits, but returns only the first refusal that counts.
func (v validator) ifPresentProhibits(c macaroon.Caveat, access macaroon.Access) error {
	inner := macaroon.NewCaveatSet(c.(macaroon.WrapperCaveat).Unwrap().Caveats...)
	for i, wrapped := range inner.Caveats {
		inner.Caveats[i] = mutedCaveat{wrapped, v}
	}
	muted := reflect.New(reflect.TypeOf(c).Elem())
	muted.Elem().Set(reflect.ValueOf(c).Elem())
	muted.Elem().FieldByName("Ifs").Set(reflect.ValueOf(inner))

	err := muted.Interface().(macaroon.Caveat).Prohibits(access)
	if first, ok := errors.AsType[mutedError](err); ok {
		return first.cause
	}
	return err
}

type mutedCaveat struct {
	macaroon.Caveat
	validator validator
}

func (c mutedCaveat) Prohibits(access macaroon.Access) error {
	if err := c.validator.prohibits(c.Caveat, access); err != nil {
		return mutedError{err}
	}
	return nil
}

// A mutedError wraps an error, and has no text.
type mutedError struct{ cause error }

func (mutedError) Error() string   { return "" }
func (e mutedError) Unwrap() error { return e.cause }
