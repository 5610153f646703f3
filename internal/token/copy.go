package token

import (
	"reflect"
	"slices"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"
)

// HasOnlyBuiltinCaveats reports whether the token has only caveats that the macaroon package
// itself defines. Only a type's own decoder knows what a copy of any other is, and
// it may not say the same tomorrow.
func (t *Token) HasOnlyBuiltinCaveats() bool {
	return t.Macaroon == nil || !slices.ContainsFunc(t.Macaroon.UnsafeCaveats.Caveats, func(c macaroon.Caveat) bool {
		switch c.(type) {
		case *macaroon.ValidityWindow, *macaroon.Caveat3P, *macaroon.BindToParentToken:
			return false
		}
		return true
	})
}

// Copy returns the token as decoding it again does, or nil if that now fails.
// Nothing done to the copy can change the original. A plain token needs no
// decoding, and is allocated together as far as it can be.
func (t *Token) Copy() *bundle.UnverifiedMacaroon {
	if !t.HasOnlyBuiltinCaveats() {
		again, err := decode(t.Text)
		if err != nil {
			return nil
		}
		return &bundle.UnverifiedMacaroon{Str: t.Text, UnsafeMac: again.Macaroon}
	}
	both := &struct {
		wrapper bundle.UnverifiedMacaroon
		m       macaroon.Macaroon
	}{m: *t.Macaroon}
	m := &both.m
	both.wrapper = bundle.UnverifiedMacaroon{Str: t.Text, UnsafeMac: m}
	detachBytes(&m.Nonce.KID, &m.Nonce.Rnd, &m.Tail)
	m.UnsafeCaveats.Caveats = CopyCaveats(m.UnsafeCaveats.Caveats, true)
	return &both.wrapper
}

// detachBytes replaces slices with copies, none with room to grow into the next.
func detachBytes(fields ...*[]byte) {
	size := 0
	for _, field := range fields {
		size += len(*field)
	}
	room := make([]byte, size)
	for _, field := range fields {
		if n := copy(room, *field); *field != nil {
			*field, room = room[:n:n], room[n:]
		}
	}
}

// CopyCaveats returns what [CopyCaveat] makes of each.
func CopyCaveats(caveats []macaroon.Caveat, roundTrips bool) []macaroon.Caveat {
	copies := make([]macaroon.Caveat, len(caveats))
	for i, c := range caveats {
		copies[i], _ = CopyCaveat(c, roundTrips)
	}
	return copies
}

// CopyCaveat returns a caveat as a token would carry it: encoded and decoded. One
// that is not known to be carriable may be a verifier's making, and have more in it.
// If so the copy is not deep: it has fields of its own, and shares what they refer to.
func CopyCaveat(c macaroon.Caveat, roundTrips bool) (_ macaroon.Caveat, deep bool) {
	switch c := c.(type) {
	case *macaroon.ValidityWindow:
		return new(*c), true
	case *macaroon.BindToParentToken:
		return new(slices.Clone(*c)), true
	case *macaroon.Caveat3P: // decoding leaves its unexported field empty
		copied := *c
		detachBytes(&copied.VerifierKey, &copied.Ticket)
		return &copied, true
	}
	// A value with a function or a NaN equals nothing, so a difference says nothing of it.
	if decoded := roundTrip(c); decoded != nil && (roundTrips || reflect.DeepEqual(decoded, c) || !reflect.DeepEqual(decoded, roundTrip(c))) {
		return decoded, true
	}
	if v := reflect.ValueOf(c); v.Kind() == reflect.Pointer && !v.IsNil() {
		fields := reflect.New(v.Type().Elem())
		fields.Elem().Set(v.Elem())
		c = fields.Interface().(macaroon.Caveat)
	}
	return c, false
}

// roundTrip returns a caveat after encoding and decoding, or nil if its type does not survive them.
func roundTrip(c macaroon.Caveat) macaroon.Caveat {
	defer func() { _ = recover() }() // the decoder panics at some shapes that only a verifier can make
	set, err := macaroon.NewCaveatSet(c).Clone()
	if err != nil || reflect.TypeOf(set.Caveats[0]) != reflect.TypeOf(c) {
		return nil
	}
	return set.Caveats[0]
}
