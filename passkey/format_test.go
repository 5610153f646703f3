package passkey_test

import (
	"crypto/ed25519"
	"net/http"
	"os"
	"strings"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/web/seal"
	"github.com/macfly-go/tp/passkey"
)

func fixture(name string) string { return string(Must(os.ReadFile("testdata/" + name))) }

// fixtureDevice has the key of the roster's first line.
func fixtureDevice() device {
	d := deviceWith(ed25519.NewKeyFromSeed(zeroKey))
	d.id = []byte("fixture")
	return d
}

// The cookies were sealed with a key of zeros, at the start of testing/synctest's clock.
// They are a session, its proof, and an attempt to confirm a second page.
func TestVersion1(t *testing.T) {
	const challenge = "iRVdByjbITV7ERuG5K6OspaRZN797gEO_KC_qC-oBcU"
	load := func(s *site) []*http.Cookie {
		s.members = Must(passkey.ReadRoster(strings.NewReader(fixture("roster-v1.txt"))))
		return Must(http.ParseCookie(strings.Join(strings.Fields(fixture("cookies-v1.txt")), "; ")))
	}
	onSite(t, "opens", func(s *site, _ *browser, _ device) {
		b := s.with(load(s)...)
		Equal(s, "members", len(s.members), 3)
		Equal(s, "line", s.lineOf(reviewer, fixtureDevice()), reviewer+" "+s.members[0].Key)
		Equal(s, "visitor", b.visitor().ID, reviewer)
		Equal(s, "confirmed", b.confirmed(reviewer, page), true)
		b.post(s.ConfirmURL(page+"2"), fixtureDevice().get(challenge))
		Equal(s, "confirmed by the attempt", b.confirmed(reviewer, page+"2"), true)
	})
	onSite(t, "a later version does not", func(s *site, _ *browser, _ device) {
		cookies := load(s)
		for i, purpose := range map[int]string{0: "passkey session ", 2: "passkey attempt "} {
			box, contents := Must(seal.New(purpose+self, zeroKey)), map[string]any{}
			NoError(s, box.Open(cookies[i].Value, &contents))
			contents["v"] = 2
			cookies[i].Value = Must(box.Seal(contents))
		}
		b := s.with(cookies[0], cookies[2])
		b.gotNothing(b.post(s.ConfirmURL(page+"2"), fixtureDevice().get(challenge)), "cookie")
	})
}
