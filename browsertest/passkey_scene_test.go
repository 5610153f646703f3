package browsertest_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/proto"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/login"
	"github.com/macfly-go/tp/passkey"
)

// A passkeySite is two replicas behind a proxy that ends TLS and changes Host. Each GET
// goes to one and each POST to the other, so whatever begins on one ends on another.
type passkeySite struct {
	*testing.T
	browser  *rod.Browser
	location string
	client   *http.Client

	mu     sync.Mutex
	roster []string

	answer atomic.Value // the last that a browser posted
	divert atomic.Bool  // keeps the next one from the replicas
}

// newPasskeySite signs people in at idp or, if that is nil, with passkeys alone.
func newPasskeySite(t *testing.T, browser *rod.Browser, idp *testidp.Provider) *passkeySite {
	s := &passkeySite{T: t, browser: browser.Timeout(time.Minute).MustIgnoreCertErrors(true)}
	front := httptest.NewUnstartedServer(nil)
	front.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, 0) // Chromium drops spare handshakes
	s.location = "https://" + strings.Replace(front.Listener.Addr().String(), "127.0.0.1", "localhost", 1)
	store := Must(tp.NewMemoryStore(tp.PrefixMunger(s.location+"/approve/"), 100))
	gets, posts := s.startReplica(store, idp), s.startReplica(store, idp)
	front.Config.Handler = Buffered(&httputil.ReverseProxy{ErrorLog: front.Config.ErrorLog, Rewrite: func(r *httputil.ProxyRequest) {
		if r.In.Method == http.MethodPost {
			r.SetURL(posts)
		} else {
			r.SetURL(gets)
		}
	}})
	front.StartTLS()
	t.Cleanup(front.Close)
	s.client = front.Client()
	s.client.Transport.(*http.Transport).TLSClientConfig.ServerName = "127.0.0.1"
	return s
}

func (s *passkeySite) startReplica(store tp.Store, idp *testidp.Provider) *url.URL {
	keys := Must(passkey.New(passkey.Config{URL: s.location + "/passkey", Keys: [][]byte{Key}, Members: s.members}))
	page := &approval.Page{
		TP:       &tp.TP{Location: s.location, Key: Key, Store: store},
		Identify: keys.Identify, LoginURL: keys.LoginURL, Passkey: keys,
		Describe: approval.Describe, Caveats: approval.ValidFor(time.Hour),
	}
	mux := http.NewServeMux()
	if idp != nil {
		signIn := Must(login.New(s.Context(), login.Config{
			Issuer: idp.Issuer, ClientID: testidp.ClientID, ClientSecret: testidp.ClientSecret, RedirectURL: s.location + "/login", Keys: [][]byte{Key},
		}))
		page.Identify, page.LoginURL = signIn.Identify, signIn.LoginURL
		mux.Handle("/login", signIn)
	}
	mux.Handle("/", page.Handler())
	mux.HandleFunc("/passkey", func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost && s.divert.Swap(false) {
			s.answer.Store(r.PostFormValue("answer"))
			Respond(200, `<main class="recorded">`, "Content-Type", "text/html")(w, r)
		} else {
			keys.ServeHTTP(w, r)
		}
	})
	server := httptest.NewServer(mux)
	s.Cleanup(server.Close)
	return Must(url.Parse(server.URL))
}

func (s *passkeySite) members(context.Context) ([]passkey.Member, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return passkey.ReadRoster(strings.NewReader(strings.Join(s.roster, "\n")))
}

func (s *passkeySite) add(line string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.roster = append(s.roster, line)
}

func (s *passkeySite) remove(address string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.roster = slices.DeleteFunc(s.roster, func(line string) bool { return strings.HasPrefix(line, address+" ") })
}

// start begins a flow. It returns the page, and a function that collects and verifies the discharge.
func (s *passkeySite) start(conditions ...macaroon.Caveat) (pageURL string, collect func() error) {
	client := tp.NewClient(FirstParty, tp.WithHTTP(s.client))
	pending := Must(client.Start(s.Context(), Token(Caveat(Key, s.location, conditions...))))
	pageURL, _ = pending.UserURL("")
	return pageURL, func() error {
		if err := client.Resume(Within(s.T, 20*time.Second), pending); err != nil {
			return err
		}
		return Verify(pending.Header())
	}
}

// member returns a new profile, whose key is on the roster.
func (s *passkeySite) member(address string) *keyHolder {
	h := newKeyHolder(s.T, s.browser)
	s.add(h.enrol(s.location, address))
	return h
}

// A keyHolder is a browser profile with a virtual security key, which is touched at once.
type keyHolder struct {
	*scene
	key proto.WebAuthnAuthenticatorID
}

func newKeyHolder(t *testing.T, browser *rod.Browser, configure ...func(*proto.WebAuthnVirtualAuthenticatorOptions)) *keyHolder {
	h := &keyHolder{scene: &scene{T: t, browser: browser.MustIncognito()}}
	h.tab = h.newTab()
	options := &proto.WebAuthnVirtualAuthenticatorOptions{
		Protocol: "ctap2", Ctap2Version: "ctap2_1", Transport: "usb",
		HasResidentKey: true, HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true,
	}
	for _, edit := range configure {
		edit(options)
	}
	Check(proto.WebAuthnEnable{}.Call(h.tab))
	h.key = Must(proto.WebAuthnAddVirtualAuthenticator{Options: options}.Call(h.tab)).AuthenticatorID
	return h
}

// on waits for the page whose main has the class, and returns its text.
func (h *keyHolder) on(class string) string {
	h.Helper()
	find(h.T, h.tab, "main."+class, anyText)
	return h.tab.MustWaitLoad().MustElement("main").MustText()
}

// press clicks a button, and waits for the page that follows.
func (h *keyHolder) press(value string) {
	h.Helper()
	h.tab.MustEval(`() => document.documentElement.classList.add("left")`)
	h.click(value)
	find(h.T, h.tab, "html:not(.left) main", anyText)
	h.tab.MustWaitLoad()
}

// touch answers the prompt whose page has the class.
func (h *keyHolder) touch(class string) {
	h.Helper()
	h.on(class)
	h.press("passkey")
}

func (h *keyHolder) signIn(pageURL string) {
	h.Helper()
	h.open(pageURL)
	h.touch("sign-in")
}

func (h *keyHolder) enrol(location, address string) (line string) {
	h.open(location + "/passkey")
	h.tab.MustElement("#address").MustInput(address)
	h.touch("enrol")
	h.on("enrolled")
	return h.tab.MustElement(".link").MustText()
}

func (h *keyHolder) credentials() []*proto.WebAuthnCredential {
	return Must(proto.WebAuthnGetCredentials{AuthenticatorID: h.key}.Call(h.tab)).Credentials
}

// problem waits until the page shows one, by the server or by its script.
func (h *keyHolder) problem() string {
	h.Helper()
	return find(h.T, h.tab, "[role=alert] > :not([hidden])", anyText).MustText()
}

// look checks that the page fits a phone, in both themes.
func (h *keyHolder) look(name string) {
	h.tab.MustSetViewport(320, 620, 1, false)
	for _, theme := range []string{"dark", "light"} {
		Check(proto.EmulationSetEmulatedMedia{Features: []*proto.EmulationMediaFeature{{Name: "prefers-color-scheme", Value: theme}}}.Call(h.tab))
		Equal(h, name+" scrolls sideways", h.tab.MustEval(`() => document.documentElement.scrollWidth`).Int() > 320, false)
		if *screenshots != "" {
			h.tab.MustScreenshotFullPage(filepath.Join(*screenshots, fmt.Sprint("passkey-", name, "-", theme, ".png")))
		}
	}
}
