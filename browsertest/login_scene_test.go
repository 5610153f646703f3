package browsertest_test

import (
	"context"
	"fmt"
	"html"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/launcher"
	"github.com/superfly/macaroon"
	"github.com/zitadel/oidc/v3/example/server/exampleop"
	"github.com/zitadel/oidc/v3/example/server/storage"
	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/login"
)

// anyUser knows every user name. All but "guest" have a verified address.
type anyUser struct{}

func (anyUser) ExampleClientID() string                       { return "" }
func (u anyUser) GetUserByUsername(name string) *storage.User { return u.GetUserByID(name) }
func (anyUser) GetUserByID(id string) *storage.User {
	return &storage.User{ID: id, Username: id, Password: "password", Email: id + "@example.com", EmailVerified: id != "guest"}
}

// withGroups puts each user in a group of their own, only in UserInfo.
type withGroups struct{ *storage.Storage }

func (s withGroups) SetUserinfoFromToken(ctx context.Context, info *oidc.UserInfo, tokenID, subject, origin string) error {
	info.AppendClaims("groups", []string{subject + "s"})
	return s.Storage.SetUserinfoFromToken(ctx, info, tokenID, subject, origin)
}

// A signInScene is a third party on 127.0.0.1 whose page signs people in at
// zitadel/oidc's example provider on localhost, which is another site.
type signInScene struct {
	*testing.T
	browser *rod.Browser
	site    *httptest.Server
	third   *tp.TP
	login   *login.Provider
	issuer  string
	chat    string // another site, with links

	mu    sync.Mutex
	heard string // every request that the provider got
}

func newSignInScene(t *testing.T, browser *rod.Browser, scheme string, configure ...func(*login.Config)) *signInScene {
	s := &signInScene{T: t, browser: browser.Timeout(2 * time.Minute)}
	s.browser.MustIgnoreCertErrors(true).MustSetCookies()
	chat := httptest.NewServer(http.HandlerFunc(serveLink))
	t.Cleanup(chat.Close)
	s.chat = strings.Replace(chat.URL, "127.0.0.1", "localhost", 1)
	mux := http.NewServeMux()
	s.site = httptest.NewUnstartedServer(mux)
	s.site.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, 0) // Chromium drops spare handshakes
	location := scheme + "://" + s.site.Listener.Addr().String()

	config := login.Config{ClientID: "tp", ClientSecret: "the-right-secret", RedirectURL: location + "/login", Keys: [][]byte{macaroon.NewEncryptionKey()}}
	s.startProvider(storage.WebClient(config.ClientID, config.ClientSecret, config.RedirectURL))
	config.Issuer = s.issuer
	for _, edit := range configure {
		edit(&config)
	}
	s.login = Must(login.New(t.Context(), config))

	s.third = &tp.TP{Location: location, Key: macaroon.NewEncryptionKey(), Store: Must(tp.NewMemoryStore(tp.PrefixMunger("/approve/"), 100))}
	mux.Handle("/login", s.login)
	mux.HandleFunc("/link", serveLink)
	page := &approval.Page{
		TP: s.third, Identify: s.login.Identify, LoginURL: s.login.LoginURL, LogoutURL: s.login.LogoutURL, Fresh: s.login,
		Describe: approval.Describe, Caveats: approval.ValidFor(time.Hour),
	}
	mux.Handle("/", page.Handler())
	if scheme == "https" {
		s.site.StartTLS()
	} else {
		s.site.Start()
	}
	t.Cleanup(s.site.Close)
	return s
}

func (s *signInScene) startProvider(client *storage.Client) {
	server := httptest.NewUnstartedServer(nil)
	s.issuer = "http://" + strings.Replace(server.Listener.Addr().String(), "127.0.0.1", "localhost", 1)
	users := withGroups{storage.NewStorageWithClients(anyUser{}, map[string]*storage.Client{client.GetID(): client})}
	provider := exampleop.SetupServer(s.issuer, users, slog.New(slog.DiscardHandler), false)
	server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		s.heard += string(Must(httputil.DumpRequest(r, true)))
		s.mu.Unlock()
		provider.ServeHTTP(w, r)
	})
	server.Start()
	s.Cleanup(server.Close)
}

// serveLink is a careless page, which tells every site its whole URL.
func serveLink(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/html")
	w.Header().Set("Referrer-Policy", "unsafe-url")
	_, _ = fmt.Fprintf(w, `<a href="%s">Follow</a>`, html.EscapeString(r.FormValue("to")))
}

func (s *signInScene) providerHeard() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.heard
}

// ask starts a flow. It returns the page, and a function that collects and
// verifies the discharge.
func (s *signInScene) ask(conditions ...macaroon.Caveat) (pageURL string, collect func() error) {
	client := tp.NewClient(FirstParty, tp.WithHTTP(s.site.Client()))
	pending := Must(client.Start(s.Context(), Token(Caveat(s.third.Key, s.third.Location, conditions...))))
	pageURL, _ = pending.UserURL("")
	return pageURL, func() error {
		if err := client.Resume(s.Context(), pending); err != nil {
			return err
		}
		return Verify(pending.Header())
	}
}

// A signInTab is one tab of the scene's browser.
type signInTab struct {
	*testing.T
	page *rod.Page
}

func (s *signInScene) open(url string) signInTab {
	page := s.browser.MustPage()
	s.Cleanup(func() { _ = page.Close() })
	return signInTab{s.T, page.MustNavigate(url).MustWaitLoad()}
}

func (tab signInTab) click(text string) signInTab {
	find(tab.T, tab.page.MustActivate(), "a, button", "^"+text+"$").MustClick()
	return tab
}

// signIn fills in the provider's form.
func (tab signInTab) signIn(user string) signInTab {
	find(tab.T, tab.page.MustActivate(), "#username", anyText).MustInput(user)
	tab.page.MustElement("#password").MustInput("password")
	return tab.click("Login")
}

// shows waits for a page with the heading, and checks the rest of its text.
func (tab signInTab) shows(heading string, parts ...string) signInTab {
	tab.Helper()
	find(tab.T, tab.page, "h1", heading)
	Has(tab, tab.page.MustWaitLoad().MustElement("main").MustText(), parts...)
	return tab
}

// startChromiumWithoutCookies has the setting that a person would choose.
func startChromiumWithoutCookies(t *testing.T) *rod.Browser {
	l := launcher.New().Bin(Must(exec.LookPath("chromium"))).Leakless(false).NoSandbox(os.Geteuid() == 0).
		Set("disable-gpu").Set("no-proxy-server").Set("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost").
		Preferences(`{"profile": {"default_content_setting_values": {"cookies": 2}}}`)
	browser := rod.New().ControlURL(l.MustLaunch()).NoDefaultDevice().MustConnect()
	t.Cleanup(func() {
		l.Kill()
		l.Cleanup()
	})
	return browser
}
