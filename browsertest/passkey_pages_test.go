package browsertest_test

import (
	"testing"

	"github.com/go-rod/rod/lib/input"
	"github.com/go-rod/rod/lib/proto"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

const (
	askerAddress  = "requester@example.com"
	firstAddress  = "first-reviewer@example.com"
	secondAddress = "second-reviewer@example.com"
)

// pasted presses the copy button, and returns what the clipboard then has.
func (h *keyHolder) pasted() string {
	h.tab.MustElement("#copy").MustClick()
	find(h.T, h.tab, "#copy", "Copied")
	Check(proto.BrowserGrantPermissions{BrowserContextID: h.browser.BrowserContextID, Permissions: []proto.BrowserPermissionType{"clipboardReadWrite"}}.Call(h.browser))
	return h.tab.MustEval(`() => navigator.clipboard.readText()`).Str()
}

func TestPasskeyPages(t *testing.T) {
	browser := startChromium(t)
	run := func(name string, test func(s *passkeySite, pageURL string)) {
		t.Run(name, func(t *testing.T) {
			s := newPasskeySite(t, browser, nil)
			pageURL, _ := s.start()
			test(s, pageURL)
		})
	}
	run("from a link to a sign-in", func(s *passkeySite, pageURL string) {
		h := newKeyHolder(s.T, s.browser)
		h.tab.MustEvalOnNewDocument(`delete PublicKeyCredential.prototype.toJSON; delete PublicKeyCredential.parseRequestOptionsFromJSON`)
		h.open(pageURL)
		Lacks(s, h.on("sign-in"), "cannot use passkeys")
		h.look("sign-in")
		h.tab.MustElement("#enrol").MustClick()
		h.on("enrol")
		h.look("enrol")
		h.tab.MustElement("#address").MustInput(firstAddress).MustType(input.Enter)
		h.on("enrolled")
		h.look("enrolled")
		line := h.pasted()

		h.tab.MustElement("#back").MustClick()
		h.touch("sign-in")
		Has(s, h.problem(), "not on this server’s roster")
		h.look("not-on-the-roster")
		s.add(line)
		h.touch("sign-in")
		Has(s, h.on("asking"), firstAddress)
		Equal(s, "a script on the approval page", h.tab.MustHas("script"), false)

		h.enrol(s.location, firstAddress)
		Equal(s, "passkeys, after a second for the same address", len(h.credentials()), 2)
	})
	run("a synced passkey", func(s *passkeySite, pageURL string) {
		synced := *s.member(firstAddress).credentials()[0]
		synced.BackupEligibility, synced.BackupState = true, true
		for range 2 { // each device starts its counter again
			h := newKeyHolder(s.T, s.browser)
			synced.SignCount = 0
			Check(proto.WebAuthnAddCredential{AuthenticatorID: h.key, Credential: &synced}.Call(h.tab))
			h.signIn(pageURL)
			Has(s, h.on("asking"), firstAddress)
		}
	})
	run("a browser with no WebAuthn, or no scripts", func(s *passkeySite, pageURL string) {
		h := newKeyHolder(s.T, s.browser)
		h.tab.MustEvalOnNewDocument(`delete window.PublicKeyCredential`)
		for _, link := range []string{s.location + "/passkey", pageURL} {
			h.open(link)
			Has(s, h.tab.MustElement("main").MustText(), "cannot use passkeys")
			Equal(s, "offers a passkey", h.tab.MustElement("button[value=passkey]").MustVisible(), false)
			Equal(s, "link", h.pasted(), link)
		}
		h.look("in-app")

		h = newKeyHolder(s.T, s.browser)
		Check(proto.EmulationSetScriptExecutionDisabled{Value: true}.Call(h.tab))
		h.tab.MustNavigate(pageURL)
		Has(s, h.tab.MustElement("main").MustText(), "cannot use passkeys", pageURL)
	})
	run("a prompt that is cancelled, and tried again", func(s *passkeySite, pageURL string) {
		h := s.member(firstAddress)
		h.open(pageURL)
		Check(proto.WebAuthnSetAutomaticPresenceSimulation{AuthenticatorID: h.key}.Call(h.tab))
		h.tab.MustEval(`() => {
			const credentials = navigator.credentials, get = credentials.get.bind(credentials)
			window.dismissal = new AbortController()
			credentials.get = (options) => (delete credentials.get, get({...options, signal: dismissal.signal}))
		}`)
		h.click("passkey")
		h.tab.MustEval(`() => dismissal.abort()`)
		Has(s, h.problem(), "cancelled", "timed out", "try again")
		Has(s, h.on("sign-in"), pageURL)
		h.look("cancelled")
		Check(proto.WebAuthnSetAutomaticPresenceSimulation{AuthenticatorID: h.key, Enabled: true}.Call(h.tab))
		h.touch("sign-in")
		h.on("asking")
	})
	run("a key with no PIN", func(s *passkeySite, _ string) {
		h := newKeyHolder(s.T, s.browser, func(o *proto.WebAuthnVirtualAuthenticatorOptions) { o.HasUserVerification = false })
		h.open(s.location + "/passkey")
		h.tab.MustElement("#address").MustInput(firstAddress)
		h.click("passkey")
		Has(s, h.problem(), "needs a PIN")
		Equal(s, "what was typed", h.tab.MustElement("#address").MustText(), firstAddress)
		h.look("no-pin")
	})
	run("an assertion without user verification", func(s *passkeySite, pageURL string) {
		h := s.member(firstAddress)
		Check(proto.WebAuthnSetResponseOverrideBits{AuthenticatorID: h.key, IsBadUV: true}.Call(h.tab))
		h.signIn(pageURL)
		Has(s, h.problem(), "did not check a PIN")
		h.open(pageURL)
		h.on("sign-in")
	})
	run("a recorded assertion", func(s *passkeySite, pageURL string) {
		owner, other := s.member(firstAddress), newKeyHolder(s.T, s.browser)
		s.divert.Store(true)
		owner.signIn(pageURL)
		replay := func(h *keyHolder, pageURL string) {
			h.open(pageURL)
			h.on("sign-in")
			h.tab.MustEval(`(answer) => { const form = document.forms[0]; form.answer.value = answer; setTimeout(() => form.submit()) }`, s.answer.Load())
		}
		otherPage, _ := s.start()
		for h, pageURL := range map[*keyHolder]string{other: pageURL, owner: otherPage} {
			replay(h, pageURL)
			Has(s, h.problem(), "not in this browser")
			h.open(pageURL)
			h.on("sign-in")
		}
		replay(owner, pageURL) // so the recording was good
		owner.on("asking")
	})
	run("a line that is removed", func(s *passkeySite, pageURL string) {
		h := s.member(firstAddress)
		h.signIn(pageURL)
		h.on("asking")
		s.remove(firstAddress)
		h.press("approve")
		h.touch("sign-in")
		Has(s, h.problem(), "not on this server’s roster")
	})
}
