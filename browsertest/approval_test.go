// Package browsertest_test tries the approval page in Chromium.
package browsertest_test

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/input"
	"github.com/go-rod/rod/lib/launcher"
	"github.com/go-rod/rod/lib/proto"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var screenshots = flag.String("screenshots", "", "save screenshots in this `folder`")

func startChromium(t *testing.T) *rod.Browser {
	program, err := exec.LookPath("chromium")
	if err != nil {
		Missing(t, "chromium", "chromium")
	}
	// The names under .test lead to loopback too, but browsers send them no
	// Sec-Fetch-Site over http. No other name resolves.
	l := launcher.New().Bin(program).Leakless(false).NoSandbox(os.Geteuid() == 0).
		Set("disable-gpu").Set("disable-quic").Set("disable-component-update").Set("no-proxy-server").
		Set("host-resolver-rules", "MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost")
	url, err := l.Launch()
	NoError(t, err)
	browser := rod.New().ControlURL(url).NoDefaultDevice().MustConnect()
	t.Cleanup(func() {
		if browser.Close() != nil {
			l.Kill()
		}
		l.Cleanup()
	})
	return browser
}

const anyText = "^"

// find waits for an element whose text matches. Chromium fails a search that a
// navigation overtakes, so that one is made again on the new page.
func find(t *testing.T, tab *rod.Page, selector, pattern string) *rod.Element {
	t.Helper()
	for {
		element, err := tab.ElementR(selector, pattern)
		if err == nil {
			return element
		}
		if !strings.Contains(err.Error(), "target navigated") {
			t.Fatalf("no %s with %q: %v", selector, pattern, err)
		}
	}
}

// A scene is a third party, another site, and a client that is waiting.
type scene struct {
	*testing.T
	browser  *rod.Browser
	tab      *rod.Page
	other    string // the other site's origin
	referrer atomic.Value
	pageURL  string
	outcome  chan error
}

func newScene(t *testing.T, browser *rod.Browser, host, request string) *scene {
	s := &scene{T: t, browser: browser.Timeout(time.Minute), outcome: make(chan error, 1)}
	other := httptest.NewServer(http.HandlerFunc(s.serveOtherSite))
	t.Cleanup(other.Close)
	s.other = strings.Replace(other.URL, "127.0.0.1", "localhost", 1)

	third := &tp.TP{Key: macaroon.NewEncryptionKey(), Store: Must(tp.NewMemoryStore(nil, 10)), ReturnToOrigins: []string{s.other}}
	server := httptest.NewUnstartedServer(third.Handler(
		http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { third.RespondUserInteractive(w, r) }),
		&approval.Page{
			TP: third,
			Identify: func(*http.Request) (*approval.Visitor, error) {
				return &approval.Visitor{Name: "ops@example.com", Access: Clock{}}, nil
			},
			Describe: func(*http.Request, *approval.Visitor) (string, error) { return request, nil },
			Caveats: func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) {
				return []macaroon.Caveat{Window(-time.Minute, time.Hour)}, nil
			},
		}))
	third.Location = "http://" + server.Listener.Addr().String()
	third.Store.(*tp.MemoryStore).UserSecretMunger = tp.PrefixMunger(strings.Replace(third.Location, "127.0.0.1", host, 1) + "/approve/")
	server.Start()
	t.Cleanup(server.Close)

	client := tp.NewClient(FirstParty)
	pending := Must(client.Start(t.Context(), Token(Caveat(third.Key, third.Location))))
	s.pageURL, _ = pending.UserURL("")
	go func(ctx context.Context) {
		err := client.Resume(ctx, pending)
		if err == nil {
			err = Verify(pending.Header())
		}
		s.outcome <- err
	}(t.Context())
	s.tab = s.newTab()
	return s
}

func (s *scene) newTab() *rod.Page {
	tab := s.browser.MustPage()
	s.Cleanup(func() { _ = tab.Close() })
	return tab
}

func (s *scene) serveOtherSite(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/html")
	switch r.URL.Path {
	case "/attack":
		_, _ = fmt.Fprintf(w, `<form method=post action=%q><button name=decision value=approve>Win</button></form>`, s.pageURL)
	case "/frame":
		_, _ = fmt.Fprintf(w, `<iframe src=%q></iframe>`, s.pageURL)
	case "/back": // an application often redirects again, to yet another origin
		s.referrer.Store(r.Referer())
		http.Redirect(w, r, strings.Replace(s.other, "localhost", "app.test", 1)+"/home", http.StatusFound)
	default:
		_, _ = fmt.Fprint(w, "<h1>Welcome back</h1>")
	}
}

func (s *scene) open(url string) { s.tab.MustActivate().MustNavigate(url).MustWaitLoad() }

func (s *scene) click(decision string) {
	find(s.T, s.tab, "button[value="+decision+"]", anyText).MustClick()
}

// expect waits for a page with the heading.
func (s *scene) expect(heading string) {
	s.Helper()
	find(s.T, s.tab, "h1", heading)
}

func (s *scene) shoot(name string) {
	if *screenshots != "" {
		s.tab.MustScreenshot(filepath.Join(*screenshots, name+".png"))
	}
}

const request = "Deploy the billing service to production for the next hour."

func TestApprovalPage(t *testing.T) {
	browser := startChromium(t)
	for _, host := range []string{"127.0.0.1", "auth.test"} {
		run := func(name string, test func(*scene)) {
			t.Run(host+" "+name, func(t *testing.T) { test(newScene(t, browser, host, request)) })
		}
		run("approve", func(s *scene) {
			s.open(s.pageURL)
			Has(s, s.tab.MustElement("main").MustText(), request, "ops@example.com", approval.Code(s.pageURL))
			s.click("approve")
			s.expect("Request approved")
			s.shoot("approved")
			NoError(s, <-s.outcome)
		})
		run("deny, Back, approve", func(s *scene) {
			stale := s.newTab().MustNavigate(s.pageURL).MustWaitLoad()
			s.open(s.pageURL)
			s.click("deny")
			s.expect("Request denied")
			s.shoot("denied")
			ErrorHas(s, <-s.outcome, "denied")

			// Back may show the old form from the browser's cache, or load it anew.
			s.tab.MustNavigateBack()
			s.expect("Request denied|Approve this request")
			if s.tab.MustHas("form") {
				s.click("approve")
				s.expect("Already decided")
			}
			s.tab = stale.MustActivate()
			s.click("approve")
			s.expect("Already decided")
			s.shoot("already-decided")
		})
		run("another origin", func(s *scene) {
			s.open(s.other + "/frame")
			tree := Must(proto.PageGetFrameTree{}.Call(s.tab)).FrameTree
			Equal(s, "the URL that the frame could not load", tree.ChildFrames[0].Frame.UnreachableURL, s.pageURL)

			s.open(s.other + "/attack")
			s.click("approve")
			s.expect("Nothing was decided")
			s.shoot("blocked")
			s.open(s.pageURL)
			s.click("deny")
			ErrorHas(s, <-s.outcome, "denied")
		})
		run("return_to", func(s *scene) {
			s.open(s.pageURL + "?return_to=" + s.other + "/back")
			s.click("approve")
			s.expect("Welcome back")
			Equal(s, "referrer", s.referrer.Load(), "")
			NoError(s, <-s.outcome)

			s.open(s.pageURL + "X?return_to=" + s.other + "/back")
			s.expect("This link has expired")
			s.shoot("expired")
		})
	}

	t.Run("keyboard and screen reader", func(t *testing.T) {
		s := newScene(t, browser, "127.0.0.1", request)
		s.open(s.pageURL)
		var announced []string
		for _, node := range Must(proto.AccessibilityGetFullAXTree{}.Call(s.tab)).Nodes {
			if !node.Ignored && node.Name != nil {
				announced = append(announced, node.Role.Value.Str()+": "+node.Name.Value.Str())
			}
		}
		Has(t, strings.Join(announced, "\n"), "main: ", "heading: Approve this request?", "button: Deny", "button: Approve")
		s.tab.Keyboard.MustType(input.Tab, input.Tab, input.Tab) // past the reason and Deny
		s.shoot("focus")
		s.tab.Keyboard.MustType(input.Enter)
		NoError(t, <-s.outcome)
	})

	t.Run("sizes and themes", func(t *testing.T) {
		hostile := `<img src=x onerror="document.title='run'">` + strings.Repeat("W", 120)
		for name, text := range map[string]string{"asking": request, "hostile": hostile} {
			s := newScene(t, browser, "127.0.0.1", text)
			s.open(s.pageURL)
			Equal(t, "request", s.tab.MustElement("#request").MustText(), text)
			backgrounds := map[string]bool{}
			for _, theme := range []string{"light", "dark"} {
				Check(proto.EmulationSetEmulatedMedia{Features: []*proto.EmulationMediaFeature{{Name: "prefers-color-scheme", Value: theme}}}.Call(s.tab))
				backgrounds[s.tab.MustEval(`() => getComputedStyle(document.body).backgroundColor`).Str()] = true
				for _, width := range []int{320, 900} {
					s.tab.MustSetViewport(width, 620, 1, false)
					Equal(t, "scrolls sideways", s.tab.MustEval(`() => document.documentElement.scrollWidth`).Int() > width, false)
					s.shoot(fmt.Sprint(name, "-", theme, "-", width))
				}
			}
			Equal(t, "themes", len(backgrounds), 2)
		}
	})
}
