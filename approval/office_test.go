package approval_test

import (
	"cmp"
	"context"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func person(id, email string, groups ...string) *approval.Visitor {
	return &approval.Visitor{ID: id, Name: "Name of " + id, Access: &caveats.Person{ID: id, Email: email, Groups: groups}}
}

type (
	ownAccess     struct{ *caveats.Person }
	invalidAccess struct{ *caveats.Person }
)

func (invalidAccess) Validate() error { return macaroon.ErrInvalidAccess }

// The people who visit, by the name in a request's Who header.
var staff = map[string]*approval.Visitor{
	"dev":         person("dev", "dev@example.com", "engineers", "on-call"),
	"dev-again":   person("dev-again", "DEV@example.com", "engineers", "on-call"),
	"dev-renamed": person("dev", "new@example.com", "on-call"),
	"colleague":   person("colleague", "colleague@example.com", "engineers"),
	"ops1":        person("ops1", "ops1@example.com", "on-call"),
	"ops1-again":  person("ops1-again", "OPS1@example.com", "on-call"),
	"ops2":        {ID: "ops2", Access: ownAccess{&caveats.Person{Groups: []string{"on-call"}}}},
	"ops3":        person("ops3", "", "on-call"),
	"ops4":        person("ops4", "ops4@example.com", "on-call"),
	"security":    person("security", "security@example.com"),
	"stranger":    person("stranger", "stranger@example.com", "sales"),
	"no-id":       person("", "no-id@example.com", "engineers", "on-call"),
	"invalid":     {ID: "invalid", Access: invalidAccess{&caveats.Person{Groups: []string{"engineers", "on-call"}}}},
}

var (
	engineers  = &caveats.Group{Names: []string{"engineers"}}
	twoOnCall  = &caveats.Review{Approvals: 2, Groups: []string{"on-call"}}
	bySecurity = &caveats.Review{Emails: []string{"Security@example.com"}}
)

// An office is a whole third party at a location with a path, and one client's flow.
type office struct {
	*testing.T
	*approval.Page
	handler http.Handler
	http    *http.Client
	browser http.CookieJar
	client  *tp.Client
	pending *tp.Pending
	url     string
	notices Recorder[approval.Request]
	logged  *strings.Builder
}

func inOffice(t *testing.T, name string, test func(*office)) {
	Subtest(t, name, func(t *testing.T, n *Network) {
		o := &office{T: t, http: n.Client()}
		log, logged := CaptureLog()
		o.logged, o.Page = logged, &approval.Page{
			TP: &tp.TP{
				Location: site + "/tp", Key: key, Log: log, Strict: true, ReturnToOrigins: []string{app},
				Store: Must(tp.NewMemoryStore(Pages, 1000)),
			},
			Identify: func(r *http.Request) (*approval.Visitor, error) { return staff[r.Header.Get("Who")], nil },
			Describe: approval.Describe, Caveats: approval.ValidFor(time.Hour), Attest: true,
			Notify: func(_ context.Context, r approval.Request) error { o.notices.Add(r); return nil },
		}
		o.handler = o.Handler()
		n.Handle(site, o.handler.ServeHTTP)
		o.http.Jar = Must(cookiejar.New(nil))
		o.client = tp.NewClient(FirstParty, tp.WithHTTP(o.http), tp.WithReviewURLCallback(func(_ context.Context, url string) { o.url = url }))
		test(o)
	})
}

// stores are the three kinds: with notes, atomic without them, and plain.
var stores = map[string]func() tp.Store{
	"memory": func() tp.Store { return Must(tp.NewMemoryStore(Pages, 1000)) },
	"atomic": func() tp.Store { return struct{ tp.AtomicStore }{Must(tp.NewMemoryStore(Pages, 1000))} },
	"plain":  func() tp.Store { return NewPlainStore(Pages, 15*time.Minute) },
}

func onEachStore(t *testing.T, test func(*office)) {
	for name, store := range stores {
		inOffice(t, name, func(o *office) {
			o.TP.Store = store()
			test(o)
		})
	}
}

// start reports whether the ticket needs a visit.
func (o *office) start(policy ...macaroon.Caveat) (needsVisit bool) {
	return o.startBecause("", policy...)
}

func (o *office) startBecause(reason string, policy ...macaroon.Caveat) (needsVisit bool) {
	o.pending = Must(o.client.Start(tp.ContextWithReason(o.Context(), reason), Token(Caveat(o.TP.Key, o.TP.Location, policy...))))
	if url, ok := o.pending.UserURL(""); ok {
		o.url, needsVisit = url, true
	}
	return needsVisit
}

func (o *office) returnTo(back string) { o.url, _ = o.pending.UserURL(back) }

// browse visits the page with the one browser that everybody shares, if there is one.
func (o *office) browse(method, form string, headers ...string) *httptest.ResponseRecorder {
	if o.browser == nil {
		return Call(o.handler, method, o.url, form, headers...)
	}
	page := Must(url.Parse(o.url))
	for _, cookie := range o.browser.Cookies(page) {
		headers = append(headers, "Cookie", cookie.String())
	}
	w := Call(o.handler, method, o.url, form, headers...)
	o.browser.SetCookies(page, w.Result().Cookies())
	return w
}

func (o *office) get(who string) *httptest.ResponseRecorder {
	return o.browse("GET", "", "Who", who)
}

func (o *office) post(who, decision string, reason ...string) *httptest.ResponseRecorder {
	return o.browse("POST", url.Values{"decision": {decision}, "reason": reason}.Encode(),
		"Who", who, "Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Site", "same-origin")
}

func (o *office) ask(policy ...macaroon.Caveat) {
	o.Helper()
	o.start(policy...)
	o.expect(o.post("dev", "ask", "REASON"), 200, "Waiting for approval")
}

func (o *office) expect(w *httptest.ResponseRecorder, status int, parts ...string) {
	o.Helper()
	Equal(o, "status", w.Code, status)
	_, body, _ := strings.Cut(w.Body.String(), "</style>")
	Has(o, cmp.Or(body, w.Body.String()), parts...)
}

func (o *office) poll() error { return o.client.Poll(o.Context(), o.pending) }

func (o *office) expectPending() {
	o.Helper()
	NoError(o, o.poll())
	Equal(o, "decided", o.pending.Done(), false)
}

// vouched collects the discharge, and returns what a first party learns from it.
func (o *office) vouched() caveats.Vouched {
	o.Helper()
	NoError(o, o.poll())
	NoError(o, Verify(o.pending.Header()))
	verifier := bundle.WithKey(KeyID, SigningKey, map[string][]macaroon.EncryptionKey{o.TP.Location: {o.TP.Key}})
	sets := Must(Must(bundle.ParseBundle(FirstParty, o.pending.Header())).Verify(o.Context(), verifier))
	return *macaroon.GetCaveats[*caveats.Vouched](sets[0])[0]
}

func (o *office) states() (states []approval.State) {
	for _, notice := range o.notices.All() {
		states = append(states, notice.State)
	}
	return states
}
