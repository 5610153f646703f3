package browsertest_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-rod/rod/lib/proto"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/web/seal"
)

func reviewWithPasskeys(approvals int) []macaroon.Caveat {
	return []macaroon.Caveat{&caveats.Presence{Passkey: true}, &caveats.Review{Approvals: approvals, Emails: []string{firstAddress, secondAddress}}}
}

func (h *keyHolder) ask() {
	h.Helper()
	h.tab.MustElement("textarea").MustInput("The fix is merged.")
	h.press("ask")
}

// touches counts the key's assertions. Its counter starts at one.
func (h *keyHolder) touches() int { return h.credentials()[0].SignCount - 1 }

func isProof(c *proto.NetworkCookie) bool { return strings.Contains(c.Name, "tp-proof") }

func (h *keyHolder) proofs() []*proto.NetworkCookie {
	return slices.DeleteFunc(h.browser.MustGetCookies(), func(c *proto.NetworkCookie) bool { return !isProof(c) })
}

// age rewrites the browser's proof as made earlier, since a browser has no fake clock.
func (s *passkeySite) age(h *keyHolder, by time.Duration) {
	cookie, box := h.proofs()[0], Must(seal.New("tp proof passkey "+s.location+"/passkey", Key))
	var proof map[string]any
	NoError(s, box.Open(cookie.Value, &proof))
	proof["t"] = time.Now().Add(-by).UnixMilli()
	cookie.Value = Must(box.Seal(proof))
	h.browser.MustSetCookies(cookie)
}

func TestPresenceByPasskey(t *testing.T) {
	browser := startChromium(t)

	for name, idp := range map[string]*testidp.Provider{"alone": nil, "beside a provider": testidp.Start(t)} {
		t.Run("a stolen session, with passkeys "+name, func(t *testing.T) {
			s := newPasskeySite(t, browser, idp)
			arrive := func(h *keyHolder, address, pageURL string) {
				if idp == nil {
					h.signIn(pageURL)
					return
				}
				idp.SignInAs(testidp.Person(address))
				h.open(pageURL)
			}
			asker, owner, thief := s.member(askerAddress), s.member(firstAddress), s.member(secondAddress)
			pageURL, collect := s.start(reviewWithPasskeys(1)...)
			arrive(asker, askerAddress, pageURL)
			asker.ask()
			if idp != nil {
				asker.on("confirm")
				asker.look("confirm")
				asker.touch("confirm")
				asker.press("ask")
			}
			asker.on("waiting")
			arrive(owner, firstAddress, pageURL)
			owner.on("reviewing")

			thief.browser.MustSetCookies(slices.DeleteFunc(owner.browser.MustGetCookies(), isProof)...)
			thief.open(pageURL)
			Has(t, thief.on("reviewing"), firstAddress, "The fix is merged.")
			thief.press("approve")
			thief.touch("confirm") // with a key that is on the roster, as another person's
			thief.press("approve")
			Has(t, thief.on("confirm"), secondAddress, "another address")
			thief.look("another-address")
			thief.tab.MustElement("#back").MustClick()
			thief.on("reviewing")
			thief.press("deny")
			ErrorHas(t, collect(), "denied")
		})
	}

	t.Run("a proof is for one flow and five minutes", func(t *testing.T) {
		s := newPasskeySite(t, browser, nil)
		h := s.member(firstAddress)
		first, collectFirst := s.start(&caveats.Presence{Passkey: true})
		second, _ := s.start(&caveats.Presence{})
		h.signIn(first)
		h.open(second)
		h.press("approve")
		h.on("confirm")

		s.age(h, 5*time.Minute)
		h.open(first)
		h.press("approve")
		h.touch("confirm")
		s.age(h, 4*time.Minute)
		h.press("approve")
		NoError(t, collectFirst())
	})

	t.Run("one person with two keys has one vote", func(t *testing.T) {
		s := newPasskeySite(t, browser, nil)
		asker, laptop, phone := s.member(askerAddress), s.member(firstAddress), s.member(strings.ToUpper(firstAddress))
		pageURL, collect := s.start(reviewWithPasskeys(2)...)
		asker.signIn(pageURL)
		asker.ask()
		laptop.signIn(pageURL)
		phone.signIn(pageURL)
		for _, h := range []*keyHolder{laptop, phone} {
			h.tab.MustActivate()
			h.press("approve")
		}
		asker.open(pageURL)
		asker.on("waiting")
		second := s.member(secondAddress)
		second.signIn(pageURL)
		second.press("approve")
		NoError(t, collect())
	})
}
