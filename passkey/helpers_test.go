package passkey_test

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"html"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/go-webauthn/webauthn/protocol/webauthncbor"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/passkey"
)

const (
	host     = "auth.example.test"
	home     = "https://" + host
	self     = home + "/passkey"
	page     = home + "/approve/ONE"
	reviewer = "reviewer@example.com"
	operator = "operator@example.com"
)

// The flags of an authenticator's data.
const (
	present, verified, backupEligible, backedUp, attested byte = 0x01, 0x04, 0x08, 0x10, 0x40
)

var zeroKey = make([]byte, 32)

// A device is an authenticator with one passkey, and the browser's part in using it.
// A copy with a field changed misbehaves.
type device struct {
	signer                       crypto.Signer
	id                           []byte
	flags                        byte
	host, origin, kind, attested string
	framed                       bool
	public                       map[int]any
}

func newDevice() device { return deviceWith(Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))) }

func deviceWith(signer crypto.Signer) device {
	d := device{signer: signer, id: []byte(rand.Text()), flags: present | verified, host: host, origin: home, attested: "none"}
	switch public := signer.Public().(type) {
	case *ecdsa.PublicKey:
		point := Must(public.Bytes())
		d.public = map[int]any{1: 2, 3: -7, -1: 1, -2: point[1:33], -3: point[33:]}
	case ed25519.PublicKey:
		d.public = map[int]any{1: 1, 3: -8, -1: 6, -2: []byte(public)}
	case *rsa.PublicKey:
		d.public = map[int]any{1: 3, 3: -257, -1: public.N.Bytes(), -2: []byte{1, 0, 1}}
	}
	return d
}

var base64url = base64.RawURLEncoding.EncodeToString

func (d device) clientData(kind, challenge string) []byte {
	return Must(json.Marshal(map[string]any{"type": cmp.Or(d.kind, kind), "challenge": challenge, "origin": d.origin, "crossOrigin": d.framed}))
}

// data has a counter that is always zero.
func (d device) data(flags byte) []byte {
	sum := sha256.Sum256([]byte(d.host))
	return append(sum[:], d.flags|flags, 0, 0, 0, 0)
}

func (d device) answer(response map[string]string) string {
	return string(Must(json.Marshal(map[string]any{"id": base64url(d.id), "rawId": base64url(d.id), "type": "public-key", "response": response})))
}

// creation is the attestation object.
func (d device) creation() []byte {
	data := binary.BigEndian.AppendUint16(append(d.data(attested), make([]byte, 16)...), uint16(len(d.id)))
	data = slices.Concat(data, d.id, Must(webauthncbor.Marshal(d.public)))
	return Must(webauthncbor.Marshal(map[string]any{"fmt": d.attested, "attStmt": map[string]any{}, "authData": data}))
}

func (d device) create(challenge string) string {
	return d.answer(map[string]string{"clientDataJSON": base64url(d.clientData("webauthn.create", challenge)), "attestationObject": base64url(d.creation())})
}

func (d device) get(challenge string) string {
	client := d.clientData("webauthn.get", challenge)
	sum, hash := sha256.Sum256(client), crypto.SHA256
	if _, whole := d.signer.(ed25519.PrivateKey); whole {
		hash = 0
	}
	signature := Must(crypto.SignMessage(d.signer, rand.Reader, append(d.data(0), sum[:]...), hash))
	return d.answer(map[string]string{"clientDataJSON": base64url(client), "authenticatorData": base64url(d.data(0)), "signature": base64url(signature)})
}

// A site is a Provider and its roster.
type site struct {
	testing.TB
	*passkey.Provider
	members []passkey.Member
	err     error
	remote  http.Handler // if set, browsers reach this in place of the Provider
}

func newSite(t testing.TB) *site {
	s := &site{TB: t}
	s.restart(func(*passkey.Config) {})
	return s
}

// restart is as good as another replica.
func (s *site) restart(edit func(*passkey.Config)) {
	config := passkey.Config{URL: self, Keys: [][]byte{zeroKey}, Members: func(context.Context) ([]passkey.Member, error) { return s.members, s.err }}
	edit(&config)
	s.Provider = Must(passkey.New(config))
}

// onSite runs a test on a fake clock, at a site whose roster has the reviewer's device.
func onSite(t *testing.T, name string, test func(s *site, b *browser, d device)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			s := newSite(t)
			test(s, s.browser(), s.add(reviewer, newDevice()))
		})
	})
}

// lineOf enrols a device.
func (s *site) lineOf(address string, d device) string {
	b := s.browser()
	return b.post(self, d.create(b.challenge(self)), "address", address).find(`class="link">([^<]*)`)
}

func (s *site) add(address string, d device, groups ...string) device {
	s.members = append(s.members, Must(passkey.ReadRoster(strings.NewReader(s.lineOf(address, d)+" "+strings.Join(groups, ","))))...)
	return d
}

// A browser reaches the site through a proxy that ends TLS and changes Host.
type browser struct {
	site *site
	jar  http.CookieJar
}

func (s *site) browser() *browser { return &browser{s, Must(cookiejar.New(nil))} }

var homeURL = Must(url.Parse(home))

func (b *browser) cookies() []*http.Cookie { return b.jar.Cookies(homeURL) }

// with returns a browser that keeps these cookies for good.
func (s *site) with(cookies ...*http.Cookie) *browser {
	b := s.browser()
	b.jar.SetCookies(homeURL, cookies)
	return b
}

func (b *browser) request(method, target, body string) *http.Request {
	r := httptest.NewRequest(method, strings.Replace(target, home, "http://backend.test:8080", 1), strings.NewReader(body))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for _, cookie := range b.cookies() {
		r.AddCookie(cookie)
	}
	return r
}

type response struct{ *httptest.ResponseRecorder }

func (r response) text() string { return html.UnescapeString(r.Body.String()) }

func (r response) find(pattern string) string {
	if found := regexp.MustCompile(pattern).FindStringSubmatch(r.Body.String()); found != nil {
		return html.UnescapeString(found[1])
	}
	return ""
}

func (r response) problem() string { return r.find(`id="problem">([^<]*)`) }

func (b *browser) send(method, target, body string) response {
	w := httptest.NewRecorder()
	cmp.Or(b.site.remote, http.Handler(b.site)).ServeHTTP(w, b.request(method, target, body))
	b.jar.SetCookies(homeURL, w.Result().Cookies())
	return response{w}
}

func (b *browser) challenge(target string) string {
	return b.send("GET", target, "").find(`data-challenge="([^"]*)`)
}

func (b *browser) post(target, answer string, field ...string) response {
	form := url.Values{"answer": {answer}}
	if field != nil {
		form.Set(field[0], field[1])
	}
	return b.send("POST", target, form.Encode())
}

func (b *browser) touch(target string, d device) response {
	return b.post(target, d.get(b.challenge(target)))
}

func (b *browser) signIn(d device) response { return b.touch(b.site.LoginURL(page), d) }

func (b *browser) visitor() *approval.Visitor {
	return Must(b.site.Identify(b.request("GET", page, "")))
}

func (b *browser) confirmed(address, page string) bool {
	return b.site.Confirmed(b.request("POST", page, ""), &approval.Visitor{ID: "subject", Name: reviewer, Access: &caveats.Person{ID: "subject", Email: address}}, page)
}

// gotNothing checks that the response says why, and that the browser has no sign-in or proof.
func (b *browser) gotNothing(r response, why string) {
	b.site.Helper()
	Has(b.site, r.problem(), why)
	Equal(b.site, "an error's status", r.Code >= 400, true)
	Equal(b.site, "visitor", b.visitor(), nil)
	Equal(b.site, "confirmed", b.confirmed(reviewer, page), false)
}
