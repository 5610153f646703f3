package token_test

import (
	"encoding/base64"
	"math/rand/v2"
	"testing"

	"github.com/superfly/macaroon"

	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

// The caveats of macaroon/resset and macaroon/auth are registered by the imports
// of this package's other files.

func seedHeaders() (headers []string) {
	r := rand.New(rand.NewPCG(3, 4))
	for len(headers) < 30 {
		if header := randomHeader(r); len(header) < 1500 {
			headers = append(headers, header)
		}
	}
	for header := range malformedHeaders {
		headers = append(headers, header)
	}
	return append(headers, Header(HugeLengthToken, Token()), "\ufeffAuthorization: “Bearer "+wrap(Token(), 20, "\r\n")+", a b”")
}

func checkHeader(t *testing.T, text string) {
	verdict := VerdictOn(t, NewFirstParty(), text)
	h, err := token.ParsePartial(text)
	strict, strictErr := token.Parse(text)
	Equal(t, "Parse's error", strictErr, err)
	if err != nil {
		ExpectNoControl(t, err.Error())
		Equal(t, "Parse's tokens", len(strict.Tokens), 0)
	}
	if permissions, _ := h.Classify(FirstParty); len(permissions) == 0 {
		Equal(t, "verdict", verdict, "invalid")
	}
	for _, parsed := range h.Tokens {
		if m := parsed.Macaroon; m != nil { // whatever we accept, the dependency can walk
			Equal(t, "third parties", len(macaroon.GetCaveats[*macaroon.Caveat3P](&m.UnsafeCaveats)), len(parsed.ThirdParties))
			_ = token.Allow(m.UnsafeCaveats.Caveats, Reading{})
			copied, _ := parsed.Copy().UnsafeMac.Encode()
			original, _ := m.Encode()
			Equal(t, "a copy's bytes", copied, original)
		}
	}
	if err != nil {
		return
	}
	clean := h.String()
	ExpectNoControl(t, clean)
	again, err := token.Parse(clean)
	NoError(t, err)
	Equal(t, "the clean form's clean form", again.String(), clean)
	Equal(t, "tokens", len(again.Tokens), len(h.Tokens))
}

func FuzzHeaderText(f *testing.F) {
	for _, header := range seedHeaders() {
		f.Add(header)
	}
	f.Fuzz(checkHeader)
}

func FuzzTokenBytes(f *testing.F) {
	for _, header := range seedHeaders() {
		tokens, _ := macaroon.Parse(header)
		for _, raw := range tokens {
			f.Add(raw)
		}
	}
	f.Fuzz(func(t *testing.T, raw []byte) { checkHeader(t, "fm2_"+base64.StdEncoding.EncodeToString(raw)) })
}
