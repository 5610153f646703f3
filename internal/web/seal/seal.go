// Package seal encrypts and authenticates small values, for cookies and notes.
package seal

import (
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/gorilla/securecookie"
)

const keySize = 32

var errSealed = errors.New("it does not open with any of the keys, or is damaged")

// A Box seals values for one purpose. It sets no expiry and no limit on length.
type Box struct {
	codecs []securecookie.Codec
}

// New returns a box that seals with the first key and opens with any. Its own keys
// derive from those and the purpose, so nothing opens for another purpose.
func New(purpose string, keys ...[]byte) (*Box, error) {
	if len(keys) == 0 {
		return nil, errors.New("there is no key")
	}
	box := &Box{}
	for i, key := range keys {
		if len(key) != keySize {
			return nil, fmt.Errorf("key %d has %d bytes, and needs %d", i+1, len(key), keySize)
		}
		derived, err := hkdf.Key(sha256.New, key, nil, purpose, 2*keySize)
		if err != nil {
			return nil, err
		}
		codec := securecookie.New(derived[:keySize], derived[keySize:])
		box.codecs = append(box.codecs, codec.SetSerializer(securecookie.JSONEncoder{}).MaxAge(0).MaxLength(0))
	}
	return box, nil
}

// Seal returns v's JSON as text that a cookie can carry, about 1.8 times as long.
func (b *Box) Seal(v any) (string, error) { return b.codecs[0].Encode("", v) }

// Open reads what Seal returned into v.
func (b *Box) Open(text string, v any) error {
	if securecookie.DecodeMulti("", text, v, b.codecs...) != nil {
		return errSealed
	}
	return nil
}
