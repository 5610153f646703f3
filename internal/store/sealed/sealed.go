// Package sealed hides what is kept in a kv.Store from whoever can read the store.
//
// A sealed value is a version byte, then its JSON under AES-256-GCM with a random
// nonce. The keys come from HKDF-SHA256, and names are hashed with HMAC-SHA256.
// All of this is a stored format: testdata has a fixture for each version.
package sealed

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
)

const (
	version   = 1
	minSecret = 16
)

// A Key hashes and seals for one purpose. It is safe for concurrent use.
type Key struct {
	hashKey []byte
	aead    cipher.AEAD
}

// NewKey derives a key from a random secret of at least 16 bytes. Keys for
// different purposes have nothing in common.
func NewKey(secret []byte, purpose string) (*Key, error) {
	if len(secret) < minSecret {
		return nil, fmt.Errorf("the key has %d bytes, and needs at least %d", len(secret), minSecret)
	}
	keys, err := hkdf.Key(sha256.New, secret, nil, "tp sealed v1: "+purpose, 64)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(keys[32:])
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		return nil, err
	}
	return &Key{keys[:32], aead}, nil
}

// Hash returns a keyed hash of the parts, as 32 hexadecimal digits.
func (k *Key) Hash(parts ...string) string {
	mac := hmac.New(sha256.New, k.hashKey)
	mac.Write(encode(parts))
	return hex.EncodeToString(mac.Sum(nil)[:16])
}

// Seal encrypts the JSON of v. It opens only with the same context, so pass the
// value's bucket and key to keep it from being moved.
func (k *Key) Seal(v any, context ...string) ([]byte, error) {
	plain, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return k.aead.Seal([]byte{version}, nil, plain, encode(context)), nil
}

// Open decodes into v what [Key.Seal] returned for the same context.
func (k *Key) Open(sealed []byte, v any, context ...string) error {
	if len(sealed) == 0 || sealed[0] != version {
		return errors.New("the stored value has a format version that this release cannot read")
	}
	plain, err := k.aead.Open(nil, nil, sealed[1:], encode(context))
	if err != nil {
		return errors.New("the stored value is damaged, or was sealed with another key")
	}
	return json.Unmarshal(plain, v)
}

// encode puts each part after its length, so that no two lists look alike.
func encode(parts []string) []byte {
	var encoded []byte
	for _, part := range parts {
		encoded = append(binary.AppendUvarint(encoded, uint64(len(part))), part...)
	}
	return encoded
}
