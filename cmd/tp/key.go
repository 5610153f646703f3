package main

import (
	"encoding/base64"
	"flag"
	"strings"
	"unicode"

	"github.com/superfly/macaroon"
)

func keygen(*flag.FlagSet) func() (string, error) {
	return func() (string, error) { return formatKey(macaroon.NewEncryptionKey()), nil }
}

func formatKey(key macaroon.EncryptionKey) string {
	return base64.StdEncoding.EncodeToString(key) + "\n"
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
		return nil, badInput(`%s: the key is not base64; "tp keygen" prints one`, in.flag())
	}
	if len(key) != macaroon.EncryptionKeySize {
		return nil, badInput(`%s: the key has %d bytes, and needs %d; "tp keygen" prints one`, in.flag(), len(key), macaroon.EncryptionKeySize)
	}
	return key, nil
}

func readHeaderAndKey(tokens, keyInput *input) (*header, macaroon.EncryptionKey, error) {
	if err := notBothFromStdin(tokens, keyInput); err != nil {
		return nil, nil, err
	}
	key, err := readKey(keyInput)
	if err != nil {
		return nil, nil, err
	}
	h, err := readHeader(tokens)
	return h, key, err
}
