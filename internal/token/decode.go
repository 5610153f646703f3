package token

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/superfly/macaroon"
)

var (
	errTruncated   = errors.New("it looks truncated")
	errNotMacaroon = errors.New("its fields do not form a macaroon")

	// ErrTicketSealed means that a ticket was not sealed with the given key.
	ErrTicketSealed = errors.New("the ticket does not open with this third party's key")
)

// strayMacaroon finds a macaroon inside other text, as in TOKEN=fm2_... Without this check, such a token
// would seem to need no discharge.
var strayMacaroon = regexp.MustCompile(`(?i)(^|[^\w-])fm(2|1r|1a)_`)

func decode(text string) (Token, error) {
	prefix := macaroonPrefix(text)
	if prefix == "" {
		return Token{Text: text}, checkForeign(text)
	}
	encoded := strings.TrimRight(text[len(prefix):], "=")
	raw, err := decodeBase64(encoded, len(prefix))
	var found shape
	if err == nil {
		found, err = checkStructure(raw)
	}
	if errors.Is(err, errTruncated) {
		return Token{}, fmt.Errorf("%w after %d characters", err, len(text))
	}
	if err != nil {
		return Token{}, err
	}
	m, err := decodeMacaroon(raw, found.extensions)
	if err != nil {
		return Token{}, err
	}
	if padding := -len(encoded) & 3; len(text) != len(prefix)+len(encoded)+padding {
		text = prefix + encoded + "=="[:padding]
	}
	t := Token{Text: text, Macaroon: m, NotAfter: Never}
	// Count the text, its raw and decoded bytes, and the most that Go allocates for each value.
	t.MemoryBytes = 256 + 3*len(text) + 112*found.values + 336*found.maps
	return t, Walk(m.UnsafeCaveats.Caveats, t.record)
}

// record adds one caveat to the token's summary fields.
func (t *Token) record(c macaroon.Caveat) error {
	t.Caveats++
	switch c := c.(type) {
	case *macaroon.Caveat3P:
		t.ThirdParties = append(t.ThirdParties, c)
	case *macaroon.BindToParentToken:
		t.Bindings = append(t.Bindings, *c)
	case *macaroon.ValidityWindow:
		if notBefore := time.Unix(c.NotBefore, 0); notBefore.After(t.NotBefore) {
			t.NotBefore = notBefore
		}
		t.NotAfter = Earliest(t.NotAfter, time.Unix(c.NotAfter, 0))
	}
	return nil
}

// checkForeign decides whether a token that is not a macaroon may pass through.
func checkForeign(text string) error {
	for _, prefix := range macaroonPrefixes {
		if strings.HasPrefix(prefix, text) {
			return fmt.Errorf("%w within its prefix", errTruncated)
		}
	}
	if !isPrintableASCII(text) {
		return errors.New("it has a character that a header cannot carry")
	}
	if strayMacaroon.MatchString(text) {
		return errors.New("a macaroon must begin with exactly fm2_, fm1r_ or fm1a_, with no other text before it")
	}
	return nil
}

// decodeBase64 decodes unpadded base64 that began at offset in its token.
func decodeBase64(encoded string, offset int) ([]byte, error) {
	raw, err := base64.RawStdEncoding.DecodeString(encoded)
	var at base64.CorruptInputError
	if !errors.As(err, &at) {
		return raw, err
	}
	rest := encoded[at:]
	if rest == "..." || rest == "…" || len(rest) == 1 && isBase64(rest[0]) {
		return nil, errTruncated
	}
	return nil, fmt.Errorf("character %d is not base64", offset+int(at)+1)
}

func isBase64(c byte) bool {
	return 'A' <= c && c <= 'Z' || 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '+' || c == '/'
}

// decodeMacaroon decodes bytes that checkStructure has passed.
func decodeMacaroon(raw []byte, extensions []int) (m *macaroon.Macaroon, err error) {
	defer func() {
		if recover() != nil {
			m, err = nil, errNotMacaroon
		}
	}()
	// If the decoder expects a map and finds an extension, it reads the payload as MessagePack, which
	// checkStructure has not checked. So first decode a copy in which each payload starts with a byte that
	// is not a map. That fails if any payload is read this way.
	if len(extensions) > 0 {
		probe := bytes.Clone(raw)
		for _, payload := range extensions {
			probe[payload] = 0
		}
		if _, err := macaroon.Decode(probe); err != nil {
			return nil, errNotMacaroon
		}
	}
	// The decoder's own errors may quote the token.
	if m, err = macaroon.Decode(raw); err != nil || len(m.Tail) == 0 {
		return nil, errNotMacaroon
	}
	return m, nil
}

// OpenTicket returns a ticket's caveats, and a discharge with no caveats yet. The contents are trusted,
// since only a holder of the key can have sealed them.
func OpenTicket(key macaroon.EncryptionKey, location string, ticket []byte) (caveats []macaroon.Caveat, discharge *macaroon.Macaroon, err error) {
	defer func() {
		if recover() != nil {
			err = errBadCaveat
		}
	}()
	if caveats, discharge, err = macaroon.DischargeTicket(key, location, ticket); err != nil {
		return nil, nil, ErrTicketSealed
	}
	return caveats, discharge, Walk(caveats, func(macaroon.Caveat) error { return nil })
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
