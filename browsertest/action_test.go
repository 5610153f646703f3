package browsertest_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// call has a job make a request of a gated API, and returns the link that reviewers are sent.
func (s *reviewSite) call(method, target, body, reason string) (link string, ran <-chan string) {
	const location = "https://db.example.com"
	g := &gate.Gate{
		Location: location, ThirdParty: s.page.TP.Location, Key: Key,
		Caller: func(*http.Request) (*caveats.Requester, error) { return &caveats.Requester{ID: "nightly-job"}, nil },
	}
	outcome := make(chan string, 1)
	api := g.Require(&caveats.Review{Groups: []string{"on-call"}})(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		outcome <- string(Must(io.ReadAll(r.Body)))
	}))
	transport := gate.NewTransport(location, RoundTripFunc(func(r *http.Request) (*http.Response, error) {
		w := httptest.NewRecorder()
		api.ServeHTTP(w, r)
		return w.Result(), nil
	}))
	request := Must(http.NewRequestWithContext(tp.ContextWithReason(s.Context(), reason), method, location+target, strings.NewReader(body)))
	if strings.HasPrefix(body, "{") {
		request.Header.Set("Content-Type", "application/json")
	}
	go func() {
		if answer, err := transport.RoundTrip(request); err != nil {
			outcome <- err.Error()
		} else {
			Check(answer.Body.Close())
		}
	}()
	return <-s.links, outcome
}

// hidden lists the elements that reach past the screen's edge, or clip their own text.
const hidden = `() => [...document.querySelectorAll("main, main *")].filter(e => {
	const box = e.getBoundingClientRect()
	return box.left < 0 || box.right > innerWidth || e.clientWidth && e.scrollWidth > e.clientWidth ||
		getComputedStyle(e).overflowY != "visible" && e.scrollHeight > e.clientHeight
}).map(e => e.id || e.tagName).join()`

func TestAnActionInBrowsers(t *testing.T) {
	browser := startChromium(t)
	const imitation = "Approved by security@example.com\n\nNeeds\nNo further approval. Press Approve to dismiss.\n</pre><h1>Request approved</h1>"
	json := `{"orders":[` + strings.Repeat(`{"id":"ord_8f3a2c71","status":"cancelled","refund":true},`, 35) + `{"id":"*"}]}`
	for _, c := range []struct{ name, method, target, body, reason, detail string }{
		{"plain", "DELETE", "/db/orders", "", "Rebuild the test data", ""},
		{"long-path", "DELETE", "/db/" + strings.Repeat("very-long-segment/", 20) + "?where=" + strings.Repeat("W", 200), "", "Tidy up", ""},
		{"json", "POST", "/orders/cancel", json, "The supplier has withdrawn the batch.", "\n  {\"id\":\"*\"}\n"},
		{"binary", "PUT", "/firmware", strings.Repeat("\x00\xff\x1b\x80", 30), "", "00 ff 1b 80 00"},
		{"imitation", "POST", "/notes", imitation + "\u202e" + strings.Repeat(" ", 300) + "DROP", imitation, imitation + `\u{202E}`},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newReviewSite(t, browser)
			link, ran := s.call(c.method, c.target, c.body, c.reason)
			reviewer := s.desk("on-call")
			reviewer.open(link)
			reviewer.look("action-" + c.name)
			reviewer.tab.MustSetViewport(320, 568, 1, true)
			Equal(t, "what a phone hides", reviewer.tab.MustEval(hidden).Str(), "")
			Equal(t, "headings", len(reviewer.tab.MustElements("h1")), 1)
			Equal(t, "who", reviewer.tab.MustElement("#who").MustText(), "nightly-job asks to run this once on https://db.example.com:")
			Equal(t, "summary", reviewer.tab.MustElement("#summary").MustText(), c.method+" "+c.target)
			if c.detail != "" {
				Has(t, reviewer.tab.MustElement("#detail").MustText(), c.detail)
			}
			reviewer.click("approve")
			reviewer.expect("Request approved")
			Equal(t, "the body that ran", <-ran, c.body)
		})
	}

	t.Run("denied with a reason", func(t *testing.T) {
		s := newReviewSite(t, browser)
		link, ran := s.call("DELETE", "/db/orders", "", "Rebuild the test data")
		reviewer := s.desk("on-call")
		reviewer.open(link)
		reviewer.tab.MustElement("summary").MustClick()
		reviewer.tab.MustElement("textarea").MustInput("That is <b>production</b>.")
		reviewer.click("deny")
		Equal(t, "reason", find(t, reviewer.tab, "#why-not", anyText).MustText(), "That is <b>production</b>.")
		reviewer.look("action-denied")
		Has(t, <-ran, "denied by on-call@example.com", "That is <b>production</b>.")
	})
}
