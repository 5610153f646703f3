package browsertest_test

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var byOnCall = &caveats.Review{Groups: []string{"on-call"}}

const manifest = `{"apiVersion":"apps/v1","kind":"Deployment","metadata":{"name":"billing","namespace":"production"},"spec":{"replicas":3,
"selector":{"matchLabels":{"app.kubernetes.io/name":"billing"}},"template":{"spec":{"containers":[{"name":"billing",
"image":"registry.example.com/payments/billing:2.14.1","env":[{"name":"DATABASE_URL","valueFrom":{"secretKeyRef":{"name":"billing-database","key":"url"}}}],
"securityContext":{"privileged":true}}]}}}}`

// misplacedWraps counts the lines of the detail that wrap to their own indentation or less,
// or to half the width if that is less. Their rest would pass for a line of its own.
const misplacedWraps = `() => {
	const pre = document.querySelector("#detail"), edge = pre.getBoundingClientRect(), range = document.createRange()
	const walker = document.createTreeWalker(pre, NodeFilter.SHOW_TEXT)
	let count = 0
	for (let node; node = walker.nextNode();) {
		for (const line of node.data.matchAll(/\S.*/g)) {
			range.setStart(node, line.index)
			range.setEnd(node, line.index + line[0].length)
			const [first, ...rest] = range.getClientRects()
			if (rest.some(r => r.top > first.top && r.left <= Math.min(first.left, edge.left + edge.width / 2 - 1))) count++
		}
	}
	return count
}`

// onPhone checks that a small screen shows all of the page, with the buttons after the detail.
func (d desk) onPhone(name string) {
	d.Helper()
	d.tab.MustSetViewport(360, 740, 1, true)
	Equal(d, "what a phone hides", d.tab.MustEval(hidden).Str(), "")
	Equal(d, "misplaced wraps", d.tab.MustEval(misplacedWraps).Int(), 0)
	detail, button := d.tab.MustElement("#detail").MustShape().Box(), d.tab.MustElement("button").MustShape().Box()
	Equal(d, "the buttons follow the detail", button.Y >= detail.Y+detail.Height, true)
	if *screenshots != "" {
		d.tab.MustScreenshotFullPage(filepath.Join(*screenshots, "phone-"+name+".png"))
	}
}

func TestADetailCanBeJudgedOnAPhone(t *testing.T) {
	browser := startChromium(t)
	for _, c := range []struct{ name, contentType, body, shows string }{
		{"manifest", "application/json", manifest, "\n            \"securityContext\": {\n              \"privileged\": true\n"},
		{"json", "application/json", `{"orders":[` + strings.Repeat(`{"id":"ord_8f3a2c71","status":"cancelled","refund":true},`, 220) + `{}],"delete_after":true}`,
			"\n  \"delete_after\": true\n"},
		{"form", "application/x-www-form-urlencoded", "to=kim%40example.com&amount=1200&memo=Refund+for+the+order+that+was+cancelled+last+week&notify=false", "\nnotify"},
		{"binary", "application/octet-stream", strings.Repeat("\x00\xff\x1b\x80", 12) + "refs/heads/main" + strings.Repeat("\x00\x9c", 20) + "report-status", "refs/heads/main"},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newReviewSite(t, browser)
			g := &gate.Gate{
				Location: "https://db.example.com", ThirdParty: s.page.TP.Location, Key: Key, Wait: time.Minute,
				Caller: func(*http.Request) (*caveats.Requester, error) { return &caveats.Requester{ID: "nightly-job"}, nil },
			}
			r := httptest.NewRequestWithContext(t.Context(), "POST", "/things", strings.NewReader(c.body))
			r.Header.Set("Content-Type", c.contentType)
			status := make(chan int, 1)
			go func() {
				w := httptest.NewRecorder()
				g.Require(byOnCall)(Respond(http.StatusCreated, "")).ServeHTTP(w, r)
				status <- w.Code
			}()
			reviewer := s.desk("on-call")
			select {
			case link := <-s.links:
				reviewer.open(link)
			case early := <-status:
				t.Fatal("the gate asked nobody, and answered ", early)
			}
			Has(t, reviewer.tab.MustElement("#detail").MustText(), c.shows)
			reviewer.onPhone(c.name)
			reviewer.click("approve")
			Equal(t, "status", <-status, http.StatusCreated)
		})
	}
}

func TestASpanInBrowsers(t *testing.T) {
	s := newReviewSite(t, startChromium(t))
	Must(tp.NewClient(FirstParty).Start(tp.ContextWithReason(t.Context(), "Roll out the new checkout"), Token(Caveat(Key, s.page.TP.Location,
		&caveats.Requester{ID: "migration"}, byOnCall, &caveats.Span{Seconds: 600}, new(auth.MaxValidity(600)),
		&caveats.Action{Service: "https://db.example.com", Summary: "write /flags", Detail: "PUT /flags/checkout\n\ntrue"}))))
	reviewer := s.desk("on-call")
	reviewer.open(<-s.links)
	reviewer.expect("Approve any number of requests")
	Equal(t, "who", reviewer.tab.MustElement("#who").MustText(),
		"migration asks to run any number of these requests on https://db.example.com, for 10 minutes from the approval:")
	Equal(t, "button", reviewer.tab.MustElement("button[value=approve]").MustText(), "Approve all for 10 minutes")
	Lacks(t, reviewer.tab.MustElement("main").MustText(), "once")
	reviewer.look("span")
	reviewer.onPhone("span")
	reviewer.click("approve")
	reviewer.expect("Request approved")
}
