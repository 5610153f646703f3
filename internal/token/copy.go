package token

import (
	"reflect"
	"slices"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"
)

// HasOnlyBuiltinCaveats reports whether the macaroon package itself defines all the token's caveats. We
// can copy those directly. Any other type must be copied by its own decoder.
func (t *Token) HasOnlyBuiltinCaveats() bool {
	return t.Macaroon == nil || !slices.ContainsFunc(t.Macaroon.UnsafeCaveats.Caveats, func(c macaroon.Caveat) bool {
		switch c.(type) {
		case *macaroon.ValidityWindow, *macaroon.Caveat3P, *macaroon.BindToParentToken:
			return false
		}
		return true
	})
}

// Copy returns a deep copy of the token, or nil if it has to be decoded again and that fails.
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

// detachBytes replaces the slices with copies that share one allocation, and cannot grow into each other.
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

// CopyCaveat copies a caveat by encoding and decoding it. Set roundTrips if that is known to lose nothing.
// Otherwise the caveat may have state that is not encoded, as one that a Verifier made can. It then gets a
// shallow copy, and deep is false.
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
	// A value that holds a function or a NaN never equals its copy. Two copies then differ too, which
	// shows that the difference is not lost state.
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
	defer func() { _ = recover() }() // the decoder panics on some values that a Verifier can make
	set, err := macaroon.NewCaveatSet(c).Clone()
	if err != nil || reflect.TypeOf(set.Caveats[0]) != reflect.TypeOf(c) {
		return nil
	}
	return set.Caveats[0]
}
