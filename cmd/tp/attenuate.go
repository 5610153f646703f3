package main

import (
	"encoding/base64"
	"flag"
	"strings"
	"unicode"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/origin"
)

// signatureSize is that of a real token. The dependency panics on adding a
// third-party caveat to any other.
const signatureSize = 32

func attenuate(flags *flag.FlagSet) func() (string, error) {
	tokens, keyInput, asked := newInput(flags, "token"), newInput(flags, "key"), firstPartyFlag(flags)
	thirdParty := flags.String("third-party", "", "the `URL` of the third party that must vouch for the token (required)")
	return func() (string, error) {
		if _, err := origin.Parse(*thirdParty); err != nil {
			return "", badInput("-third-party is required, and must be an http or https URL")
		}
		if err := apart(tokens, keyInput); err != nil {
			return "", err
		}
		key, err := readKey(keyInput)
		if err != nil {
			return "", err
		}
		h, err := readHeader(tokens)
		if err != nil {
			return "", err
		}
		firstParty, err := h.firstParty(*asked)
		if err != nil {
			return "", err
		}
		// The tokens share one ticket, so that one approval serves them all.
		caveat, err := macaroon.NewCaveat3P(key, *thirdParty)
		if err != nil {
			return "", err
		}
		for i, t := range h.Tokens {
			m := t.Macaroon
			if m == nil || m.Location != firstParty {
				continue
			}
			if len(m.Tail) != signatureSize {
				return "", badInput("token %d has a malformed signature", i+1)
			}
			if err := m.Add(caveat); err != nil {
				return "", badInput("token %d cannot take the caveat: %w", i+1, err)
			}
			if h.Tokens[i].Text, err = m.String(); err != nil {
				return "", badInput("token %d cannot be encoded again: %w", i+1, err)
			}
		}
		return h.String() + "\n", nil
	}
}

func readKey(in *input) (macaroon.EncryptionKey, error) {
	text, err := in.read()
	if err != nil {
		return nil, err
	}
	text = strings.Map(func(r rune) rune {
		if r == '=' || unicode.In(r, unicode.White_Space, unicode.Cf, unicode.Quotation_Mark) {
			return -1
		}
		return r
	}, text)
	key, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(text))
	if err != nil {
		return nil, badInput(`the key is not base64; "tp keygen" prints one`)
	}
	if len(key) != macaroon.EncryptionKeySize {
		return nil, badInput(`the key has %d bytes, and needs %d; "tp keygen" prints one`, len(key), macaroon.EncryptionKeySize)
	}
	return key, nil
}
