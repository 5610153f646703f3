package passkey_test

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

// What a roster gives reads the same when written out, and its errors are safe to log.
func FuzzReadRoster(f *testing.F) {
	key, _ := twoKeys()
	f.Add(fixture("roster-v1.txt"))
	f.Add("`A@b " + key + "` a, b # c\r\nc@d " + key[:20] + "\n" + key[20:])
	f.Add("\xff\xfea\x00@\x00b\x00")
	f.Fuzz(func(t *testing.T, text string) {
		members, err := read(text)
		if err != nil {
			ExpectNoControl(t, err.Error())
		}
		var written strings.Builder
		for _, m := range members {
			fmt.Fprintln(&written, m.Email, m.Key, strings.Join(m.Groups, ","))
		}
		again, err := read(written.String())
		NoError(t, err)
		Equal(t, "members", again, members)
	})
}

// The fuzzer writes each part of an answer to a true challenge, and has no private key.
func FuzzAnswer(f *testing.F) {
	s := newSite(f)
	d := s.add(reviewer, fixtureDevice())
	f.Add(d.data(0), d.creation(), []byte("signature"), d.get("challenge"), reviewer)
	f.Add(append(d.data(0x80), 0xa0), []byte{0xa0}, make([]byte, 64), d.create("challenge"), "<b>@b")
	f.Fuzz(func(t *testing.T, data, creation, signature []byte, whole, address string) {
		b := s.browser()
		for target, kind := range map[string]string{self: "webauthn.create", s.LoginURL(page): "webauthn.get"} {
			parts := d.answer(map[string]string{
				"clientDataJSON": base64url(d.clientData(kind, b.challenge(target))), "attestationObject": base64url(creation),
				"authenticatorData": base64url(data), "signature": base64url(signature),
			})
			for _, answer := range []string{parts, whole} {
				shown := b.post(target, answer, "address", address)
				if shown.Code == 200 {
					members, err := read(shown.find(`class="link">([^<]*)`))
					NoError(t, err)
					Equal(t, "members in the line shown", len(members), 1)
				} else if shown.problem() == "" {
					t.Errorf("status %d, and no word of why", shown.Code)
				}
			}
		}
		Equal(t, "visitor", b.visitor(), nil)
		Equal(t, "confirmed", b.confirmed(reviewer, page), false)
	})
}
