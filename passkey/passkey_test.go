package passkey_test

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/passkey"
)

func TestSignIn(t *testing.T) {
	onSite(t, "with each kind of key", func(s *site, _ *browser, d device) {
		for _, signer := range []crypto.Signer{d.signer, ed25519.NewKeyFromSeed(zeroKey), Must(rsa.GenerateKey(rand.Reader, 2048))} {
			b := s.browser()
			s.members = nil
			done := b.touch(s.LoginURL(page+"?return_to=https://app.example.test/?a=b"), s.add("Reviewer@Example.com", deviceWith(signer), "sre"))
			Equal(s, "status", done.Code, http.StatusSeeOther)
			Equal(s, "goes to", done.Header().Get("Location"), page+"?return_to=https://app.example.test/?a=b")
			Equal(s, "visitor", b.visitor(), &approval.Visitor{ID: reviewer, Name: reviewer, Access: &caveats.Person{ID: reviewer, Email: reviewer, Groups: []string{"sre"}}})
			Equal(s, "confirmed by the same touch", b.confirmed(reviewer, page), true)
		}
	})
	onSite(t, "with a synced passkey", func(s *site, _ *browser, d device) {
		for _, flags := range []byte{backupEligible | backedUp, backupEligible, 0} {
			b := s.browser()
			d.flags = present | verified | flags
			b.signIn(d)
			Equal(s, "confirmed", b.confirmed(reviewer, page), true)
		}
	})
	onSite(t, "as one person with either key", func(s *site, b *browser, d device) {
		s.members[0].Groups = []string{"sre", "dev"}
		other := s.browser()
		other.signIn(s.add(reviewer, newDevice(), "sre", "dba"))
		s.members[1].Email = strings.ToUpper(reviewer)
		s.add(operator, newDevice(), "root")
		b.signIn(d)
		Equal(s, "visitor", other.visitor(), b.visitor())
		Equal(s, "groups", caveats.PersonOf(b.visitor().Access).Groups, []string{"dba", "dev", "sre"})
	})
	onSite(t, "across replicas and a change of keys", func(s *site, b *browser, d device) {
		answer := d.get(b.challenge(s.LoginURL(page)))
		s.restart(func(c *passkey.Config) { c.Keys = [][]byte{Key, zeroKey} })
		b.post(s.LoginURL(page), answer)
		s.restart(func(c *passkey.Config) { c.Keys = [][]byte{Key} })
		Equal(s, "signed in", b.visitor() != nil, true)
		s.restart(func(*passkey.Config) {})
		Equal(s, "with the wrong keys", b.visitor(), nil)
	})
	onSite(t, "in several tabs, of which the oldest make room", func(s *site, b *browser, d device) {
		var challenges []string
		for range 20 {
			challenges = append(challenges, b.challenge(s.LoginURL(page)))
		}
		Equal(s, "cookies", len(b.cookies()), 6)
		for _, challenge := range challenges[14:] {
			Equal(s, "status", b.post(s.LoginURL(page), d.get(challenge)).Code, http.StatusSeeOther)
		}
	})
	onSite(t, "for the shorter of its lifetime then and now", func(s *site, b *browser, d device) {
		b.signIn(d)
		b = s.with(b.cookies()...)
		lasts := func(lifetime time.Duration) bool {
			s.restart(func(c *passkey.Config) { c.Lifetime = lifetime })
			return b.visitor() != nil
		}
		time.Sleep(time.Hour - time.Millisecond)
		Equal(s, "in its last moment", lasts(0), true)
		Equal(s, "once shortened", lasts(time.Minute), false)
		time.Sleep(time.Millisecond)
		Equal(s, "once lengthened", lasts(2*time.Hour), false)
	})
}

func TestAnswersThatDoNotCount(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*device)
		why   string
	}{
		"no user verification": {func(d *device) { d.flags = present }, "PIN"},
		"no user presence":     {func(d *device) { d.flags = verified }, "could not be verified"},
		"another origin":       {func(d *device) { d.origin = "https://other.example.test" }, "could not be verified"},
		"another port":         {func(d *device) { d.origin = home + ":8443" }, "could not be verified"},
		"the request's Host":   {func(d *device) { d.origin, d.host = "http://backend.test:8080", "backend.test" }, "could not be verified"},
		"a parent domain":      {func(d *device) { d.host = "example.test" }, "could not be verified"},
		"in a frame":           {func(d *device) { d.framed = true }, "could not be verified"},
		"another ceremony":     {func(d *device) { d.kind = "payment.get" }, "could not be verified"},
	} {
		onSite(t, name, func(s *site, b *browser, d device) {
			c.spoil(&d)
			b.gotNothing(b.signIn(d), c.why)
			b.gotNothing(b.post(self, d.create(b.challenge(self)), "address", reviewer), c.why)
		})
	}
	onSite(t, "another key's signature", func(_ *site, b *browser, d device) {
		d.signer = newDevice().signer
		b.gotNothing(b.signIn(d), "could not be verified")
	})
	onSite(t, "a key that is enrolled and not on the roster", func(s *site, b *browser, _ device) {
		d := newDevice()
		Has(s, b.post(self, d.create(b.challenge(self)), "address", reviewer).text(), reviewer+" tpkey1")
		b.gotNothing(b.signIn(d), "not on this server’s roster")
	})
	onSite(t, "too large", func(s *site, b *browser, d device) {
		b.gotNothing(b.post(s.LoginURL(page), d.get(b.challenge(s.LoginURL(page))), "more", strings.Repeat("x", 64<<10)), "could not be verified")
	})
}

func TestARecordedAssertion(t *testing.T) {
	record := func(name string, test func(s *site, b *browser, answer string)) {
		onSite(t, name, func(s *site, b *browser, d device) { test(s, b, d.get(b.challenge(s.ConfirmURL(page)))) })
	}
	record("in another browser", func(s *site, _ *browser, answer string) {
		other := s.browser()
		other.gotNothing(other.post(s.ConfirmURL(page), answer), "cookie")
	})
	onSite(t, "in a browser that gives its own attempt the right name", func(s *site, _ *browser, d device) {
		for target, respond := range map[string]func(string) string{s.LoginURL(page): d.get, self: d.create} {
			b, other := s.browser(), s.browser()
			answer := respond(b.challenge(target))
			other.challenge(target)
			other = s.with(&http.Cookie{Name: b.cookies()[0].Name, Value: other.cookies()[0].Value})
			other.gotNothing(other.post(target, answer, "address", reviewer), "cookie")
		}
	})
	record("for another flow, or to sign in", func(s *site, b *browser, answer string) {
		b.gotNothing(b.post(s.ConfirmURL(page+"2"), answer), "cookie")
		Equal(s, "confirmed for the other", b.confirmed(reviewer, page+"2"), false)
		b.gotNothing(b.post(s.LoginURL(page), answer), "cookie")
	})
	record("a second time", func(s *site, b *browser, answer string) {
		Equal(s, "the first time", b.post(s.ConfirmURL(page), answer).Code, http.StatusSeeOther)
		Has(s, b.post(s.ConfirmURL(page), answer).problem(), "used already")
	})
	record("after five minutes", func(s *site, b *browser, answer string) {
		time.Sleep(5 * time.Minute)
		b.gotNothing(b.post(s.ConfirmURL(page), answer), "over five minutes")
	})
	record("to prolong a proof", func(s *site, b *browser, answer string) {
		time.Sleep(5*time.Minute - time.Millisecond)
		b.post(s.ConfirmURL(page), answer)
		Equal(s, "in its last moment", b.confirmed(reviewer, page), true)
		time.Sleep(time.Millisecond)
		Equal(s, "five minutes after the touch", b.confirmed(reviewer, page), false)
	})
}

func TestConfirmed(t *testing.T) {
	onSite(t, "one address, for one flow", func(s *site, b *browser, _ device) {
		b.touch(s.ConfirmURL(page), s.add("kiosk@example.com", newDevice()))
		Equal(s, "signed in", b.visitor(), nil)
		for address, want := range map[string]bool{"kiosk@example.com": true, "KIOSK@example.com": true, "\u212aiosk@example.com": false, reviewer: false, "": false} {
			Equal(s, address, b.confirmed(address, page), want)
		}
		Equal(s, "another flow", b.confirmed("kiosk@example.com", page+"2"), false)
		for _, v := range []*approval.Visitor{nil, {ID: "kiosk@example.com", Name: "kiosk@example.com"}} {
			Equal(s, "no verified address", s.Confirmed(b.request("GET", page, ""), v, page), false)
		}
		Has(s, b.send("GET", s.ConfirmURL(page), "").problem(), "kiosk@example.com", "another address")
		Equal(s, "on the sign-in", b.send("GET", s.LoginURL(page), "").problem(), "")
	})
	onSite(t, "not by a session", func(s *site, b *browser, d device) {
		b.signIn(d)
		thief := s.with(slices.DeleteFunc(b.cookies(), func(c *http.Cookie) bool { return strings.Contains(c.Name, "proof") })...)
		Equal(s, "visitor", thief.visitor(), b.visitor())
		Equal(s, "confirmed", thief.confirmed(reviewer, page), false)
	})
}

func TestChangesToTheRoster(t *testing.T) {
	for name, change := range map[string]func(*site, device){
		"the line goes and another key stays": func(s *site, _ device) { s.add(reviewer, newDevice()); s.members = s.members[1:] },
		"the key passes to another address":   func(s *site, _ device) { s.members[0].Email = operator },
		"the key is under two addresses":      func(s *site, d device) { s.add(operator, d) },
		"and with another ID":                 func(s *site, d device) { d.id = []byte("other"); s.add(operator, d) },
	} {
		onSite(t, name, func(s *site, b *browser, d device) {
			b.signIn(d)
			change(s, d)
			Equal(s, "visitor", b.visitor(), nil)
			Equal(s, "confirmed", b.confirmed(reviewer, page) || b.confirmed(operator, page), false)
		})
	}
	onSite(t, "a shared key signs nobody in", func(s *site, b *browser, d device) {
		s.add(operator, d)
		b.gotNothing(b.signIn(d), "not on this server’s roster")
	})
	onSite(t, "a member with no address counts for nothing", func(s *site, b *browser, d device) {
		s.members[0].Email = ""
		b.gotNothing(b.signIn(d), "not on this server’s roster")
	})
	onSite(t, "a line that copies an ID takes nothing from its owner", func(s *site, b *browser, d device) {
		copycat := newDevice()
		copycat.id = d.id
		s.add(operator, copycat)
		slices.Reverse(s.members)
		b.signIn(d)
		Equal(s, "visitor", b.visitor().ID, reviewer)
	})
	onSite(t, "it cannot be read", func(s *site, b *browser, d device) {
		b.signIn(d)
		s.err = errors.New("postgres://hunter2")
		visitor, err := s.Identify(b.request("GET", page, ""))
		ErrorIs(s, err, s.err)
		Equal(s, "visitor", visitor, nil)
		Equal(s, "confirmed", b.confirmed(reviewer, page), false)
		other := s.browser()
		shown := other.signIn(d)
		other.gotNothing(shown, "roster cannot be read")
		Lacks(s, shown.text(), "hunter2")
	})
}

func TestEnrolment(t *testing.T) {
	onSite(t, "shows the line again on a reload, however late", func(s *site, b *browser, d device) {
		answer := d.create(b.challenge(self))
		for range 2 {
			time.Sleep(10 * time.Minute)
			Has(s, b.post(self, answer, "address", " Reviewer@example.com ").text(), reviewer+" "+s.members[0].Key+"<")
		}
	})
	onSite(t, "does not read an attestation", func(s *site, _ *browser, d device) {
		d.attested = "a format of the future"
		Equal(s, "line", s.lineOf(reviewer, d), reviewer+" "+s.members[0].Key)
	})
	onSite(t, "shows no key that another browser made", func(s *site, b *browser, d device) {
		b.gotNothing(b.post(self, d.create(s.browser().challenge(self)), "address", reviewer), "cookie")
	})
	onSite(t, "shows no key that cannot be used", func(_ *site, b *browser, d device) {
		d.public[-2] = zeroKey
		b.gotNothing(b.post(self, d.create(b.challenge(self)), "address", reviewer), "could not be verified")
	})
	onSite(t, "keeps an address that would not make one plain line", func(s *site, b *browser, d device) {
		for _, address := range []string{"", "reviewer", "a@b@c", "#a@b", "a@b\nc", "a@b c", "a\u202e@b", `"><b>@x`, strings.Repeat("a", 254) + "@b"} {
			shown := b.post(self, d.create(b.challenge(self)), "address", address)
			b.gotNothing(shown, "not a plain address")
			Has(s, shown.find(`type="email" value="([^"]*)`), address[:min(len(address), 254)])
		}
	})
}

func TestRequests(t *testing.T) {
	onSite(t, "a link leads only to a page of this origin", func(s *site, b *browser, d device) {
		for _, target := range []string{"", self, "https://other.example.test/", "//other.example.test", "http://" + host, "https://user@" + host, "javascript:0", "%"} {
			for _, link := range []string{s.LoginURL(target), s.ConfirmURL(target)} {
				shown := b.touch(link, d)
				Equal(s, target, shown.Code, http.StatusBadRequest)
				Has(s, shown.text(), "This link does not work")
			}
		}
		Equal(s, "a path", b.touch(s.LoginURL(`/\other.example.test`), d).Header().Get("Location"), home+"/%5Cother.example.test")
	})
	onSite(t, "paths, methods and headers", func(s *site, b *browser, _ device) {
		s.restart(func(c *passkey.Config) { c.URL = home + "/tp/passkey" })
		for path, status := range map[string]int{"/tp/passkey": 200, "/passkey": 200, "/favicon.ico": 404} {
			Equal(s, path, b.send("GET", home+path, "").Code, status)
		}
		Equal(s, "PUT", b.send("PUT", self, "").Code, http.StatusMethodNotAllowed)
		header := b.send("GET", self, "").Header()
		Has(s, header.Get("Content-Security-Policy"), "default-src 'none'", "script-src 'sha256-", "frame-ancestors 'none'")
		Has(s, header.Get("Set-Cookie"), "__Host-", "Secure", "HttpOnly")
	})
}

func TestConfig(t *testing.T) {
	with := func(url string) passkey.Config {
		return passkey.Config{URL: url, Keys: [][]byte{Key}, Members: func(context.Context) ([]passkey.Member, error) { return nil, nil }}
	}
	refused := func(c passkey.Config, parts ...string) {
		t.Helper()
		_, err := passkey.New(c)
		ErrorHas(t, err, parts...)
		Lacks(t, err.Error(), "hunter2")
	}
	for url, why := range map[string]string{
		"": "not an absolute", "http://127.0.0.1:8080/passkey": "such as localhost", "https://[::1]/": "such as localhost", "http://" + host: "https",
		"https://a:hunter2@" + host: "no user", self + "?a": "query", "https://bücher.example.test": "host name",
	} {
		refused(with(url), "Config.URL", why)
	}
	c := with("http://localhost:8080/passkey")
	Must(passkey.New(c))
	c.Keys = [][]byte{[]byte("hunter2")}
	refused(c, "Config.Keys")
	c.Lifetime = -1
	refused(c, "Config.Lifetime")
	c.Members = nil
	refused(c, "Config.Members")
}

func TestMembersThatAreEditedInPlaceCountAtOnce(t *testing.T) {
	onSite(t, "a group, then a key", func(s *site, b *browser, d device) {
		s.members[0].Groups = []string{"sre"}
		b.signIn(d)
		groups := func() []string { return b.visitor().Access.(*caveats.Person).Groups }
		groups()[0] = "changed by the caller"
		Equal(s, "groups", groups(), []string{"sre"})
		s.members[0].Groups[0] = "dev"
		Equal(s, "groups", groups(), []string{"dev"})
		s.members[0].Key = ""
		Equal(s, "visitor", b.visitor(), nil)
	})
}
