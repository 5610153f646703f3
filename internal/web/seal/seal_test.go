package seal_test

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/superfly/macaroon"

	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/web/seal"
)

func TestBox(t *testing.T) {
	old, next := macaroon.NewEncryptionKey(), macaroon.NewEncryptionKey()
	sealed := Must(Must(seal.New("a", old, next)).Seal("plain words"))
	opens := func(text, purpose string, keys ...[]byte) bool {
		var got string
		return Must(seal.New(purpose, keys...)).Open(text, &got) == nil && got == "plain words"
	}
	Equal(t, "after rotation", opens(sealed, "a", next, old), true)
	Equal(t, "without the first key", opens(sealed, "a", next), false)
	Equal(t, "for another purpose", opens(sealed, "b", old), false)
	Equal(t, "cut short", opens(sealed[:len(sealed)-4], "a", old), false)
	payload := strings.Split(string(Must(base64.URLEncoding.DecodeString(sealed))), "|")[1]
	Lacks(t, string(Must(base64.URLEncoding.DecodeString(payload))), "plain")

	_, err := seal.New("a")
	ErrorHas(t, err, "no key")
	_, err = seal.New("a", old, old[:16])
	ErrorHas(t, err, "key 2 has 16 bytes")
}
