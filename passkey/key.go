package passkey

import (
	"encoding/base32"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/go-webauthn/webauthn/protocol/webauthncose"

	"github.com/macfly-go/tp/internal/address"
)

// A key's text is keyPrefix, which ends in the version, and then in base 32:
//
//	2 bytes  the length of the ID, big-endian like the rest
//	2 bytes  the length of the public key
//	         the credential's ID
//	         its public key, in COSE
//	4 bytes  the CRC-32 of all that
//
// It has only letters and digits, which no chat takes for markup. The lengths tell a
// key that was cut short from one that was changed.
const (
	keyFamily = "tpkey"
	keyPrefix = keyFamily + "1"

	lengthsSize  = 4
	checksumSize = 4
	maxPartSize  = 1100 // WebAuthn's longest ID fits, and RSA with 8192 bits
)

var keyEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

var (
	errNotKey     = errors.New("the word after the address is not a key, which begins with " + keyPrefix)
	errKeyVersion = errors.New("the key is of a version that this program does not know")
	errKeyShort   = errors.New("the key was cut short; copy it again, whole")
	errKeyChanged = errors.New("the key does not match its checksum, so something in it was changed; copy it again")
	errKeyJoined  = errors.New("something is joined to the end of the key; put a space or a new line there")
	errKeyKind    = errors.New("the key is of a kind that cannot be used")
)

// A key is the public half of a passkey.
type key struct{ id, public []byte }

func (k key) String() string {
	data := binary.BigEndian.AppendUint16(nil, uint16(len(k.id)))
	data = binary.BigEndian.AppendUint16(data, uint16(len(k.public)))
	data = slices.Concat(data, k.id, k.public)
	return keyPrefix + keyEncoding.EncodeToString(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)))
}

func (k key) check() error {
	if len(k.id) == 0 || max(len(k.id), len(k.public)) > maxPartSize {
		return errKeyKind
	}
	if _, err := webauthncose.ParsePublicKey(k.public); err != nil {
		return errKeyKind
	}
	return nil
}

// parseKey takes only what String writes, in either case.
func parseKey(text string) (key, error) {
	text = address.Lower(text)
	body, current := strings.CutPrefix(text, keyPrefix)
	switch {
	case strings.HasPrefix(keyPrefix, text):
		return key{}, errKeyShort
	case !strings.HasPrefix(text, keyFamily):
		return key{}, errNotKey
	case !current:
		return key{}, errKeyVersion
	}
	const group = 8 // characters that decode on their own
	if len(body) < group {
		return key{}, errKeyShort
	}
	lengths, err := keyEncoding.DecodeString(body[:group])
	if err != nil || len(lengths) < lengthsSize {
		return key{}, errKeyChanged
	}
	idEnd := lengthsSize + int(binary.BigEndian.Uint16(lengths))
	publicEnd := idEnd + int(binary.BigEndian.Uint16(lengths[2:]))
	size := keyEncoding.EncodedLen(publicEnd + checksumSize)
	if len(body) < size {
		return key{}, errKeyShort
	}
	data, err := keyEncoding.DecodeString(body[:size])
	if err != nil || len(data) < publicEnd {
		return key{}, errKeyChanged
	}
	k := key{data[lengthsSize:idEnd], data[idEnd:publicEnd]}
	if rest, whole := strings.CutPrefix(text, k.String()); !whole { // which compares the checksum
		return key{}, errKeyChanged
	} else if rest != "" {
		return key{}, errKeyJoined
	}
	return k, k.check()
}
