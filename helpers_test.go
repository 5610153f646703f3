package tp_test

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/testkit"
)

const (
	location = "https://tp.example.test"
	pages    = tp.PrefixMunger("/user/")
)

var key = macaroon.NewEncryptionKey()

// bubble runs a test on a fake clock, with an in-memory network.
func bubble(t *testing.T, test func(t *testing.T, n *Network)) {
	synctest.Test(t, func(t *testing.T) { test(t, NewNetwork(t)) })
}

// subtest is bubble as a subtest.
func subtest(t *testing.T, name string, test func(t *testing.T, n *Network)) {
	t.Run(name, func(t *testing.T) { bubble(t, test) })
}

// eachStore runs a test on an AtomicStore, and on a plain one through the adapter.
func eachStore(t *testing.T, test func(t *testing.T, server *tp.TP)) {
	subtest(t, "memory", func(t *testing.T, _ *Network) { test(t, newTP()) })
	subtest(t, "plain", func(t *testing.T, _ *Network) {
		test(t, &tp.TP{Location: location, Key: key, Store: NewPlainStore(pages, 15*time.Minute)})
	})
}

func newTP() *tp.TP {
	return &tp.TP{Location: location, Key: key, Store: Must(tp.NewMemoryStore(pages, 1000))}
}

func initBody(caveat *macaroon.Caveat3P) string {
	return fmt.Sprintf(`{"ticket":%q}`, base64.StdEncoding.EncodeToString(caveat.Ticket))
}

// call makes a request of a handler. The headers are pairs of name and value.
func call(h http.Handler, method, target, body string, headers ...string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

func callInit(server *tp.TP, body string, handler http.HandlerFunc) *httptest.ResponseRecorder {
	return call(server.InitRequestMiddleware(handler), "POST", tp.InitPath, body)
}

func callPoll(server *tp.TP, secret string, headers ...string) *httptest.ResponseRecorder {
	return call(http.HandlerFunc(server.HandlePollRequest), "GET", tp.PollPathPrefix+secret, "", headers...)
}

type wireAnswer struct {
	Error, Discharge string
	PollURL          string `json:"poll_url"`
	UserInteractive  struct {
		UserURL string `json:"user_url"`
		PollURL string `json:"poll_url"`
	} `json:"user_interactive"`
}

func answerOf(w *httptest.ResponseRecorder) (a wireAnswer) {
	Check(json.Unmarshal(w.Body.Bytes(), &a))
	return a
}

// An openFlow is an undecided flow at a server, and the token that needs it.
type openFlow struct{ token, user, poll string }

func startFlow(server *tp.TP, caveats ...macaroon.Caveat) (f openFlow) {
	caveat := Caveat(server.Key, server.Location, caveats...)
	w := callInit(server, initBody(caveat), func(w http.ResponseWriter, r *http.Request) {
		f.user = server.RespondUserInteractive(w, r)
	})
	_, f.poll, _ = strings.Cut(answerOf(w).UserInteractive.PollURL, tp.PollPathPrefix)
	f.token = Token(caveat)
	return f
}

func captureLog() (*logrus.Logger, *strings.Builder) {
	log, out := logrus.New(), new(strings.Builder)
	log.SetOutput(out)
	log.SetLevel(logrus.TraceLevel)
	return log, out
}

// A recorder keeps what concurrent handlers and callbacks saw.
type recorder[T any] struct {
	mu    sync.Mutex
	items []T
}

func (r *recorder[T]) add(item T) (count int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.items = append(r.items, item)
	return len(r.items)
}

func (r *recorder[T]) all() []T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return append([]T(nil), r.items...)
}

func (r *recorder[T]) count() int { return len(r.all()) }

// A thirdParty is a TP on a Network, which records its init requests.
type thirdParty struct {
	*tp.TP
	inits recorder[time.Time]
}

type initFunc func(server *tp.TP, w http.ResponseWriter, r *http.Request)

func serveTP(n *Network, location string, onInit initFunc) *thirdParty {
	p := &thirdParty{TP: newTP()}
	p.Location = location
	n.Handle(location, p.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.inits.add(time.Now())
		onInit(p.TP, w, r)
	}), nil).ServeHTTP)
	return p
}

func (p *thirdParty) caveat() *macaroon.Caveat3P { return Caveat(key, p.Location) }

// approve decides the flow whose page has the URL.
func (p *thirdParty) approve(userURL string, caveats ...macaroon.Caveat) error {
	secret := Must(pages.UserSecretFromRequest(httptest.NewRequest("GET", userURL, nil)))
	return p.DischargeUserInteractive(context.Background(), secret, caveats...)
}

func atOnce(lifetime time.Duration) initFunc {
	return func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
		server.RespondDischarge(w, r, Window(0, lifetime))
	}
}

func approveAfter(delay, lifetime time.Duration) initFunc {
	return func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
		secret := server.RespondPoll(w, r)
		time.AfterFunc(delay, func() { _ = server.DischargePoll(context.Background(), secret, Window(0, lifetime)) })
	}
}

func askForVisit(server *tp.TP, w http.ResponseWriter, r *http.Request) {
	server.RespondUserInteractive(w, r)
}

func refuse(server *tp.TP, w http.ResponseWriter, r *http.Request) {
	server.RespondError(w, r, http.StatusForbidden, "no")
}

func newClient(n *Network, opts ...tp.ClientOption) *tp.Client {
	return tp.NewClient(FirstParty, append([]tp.ClientOption{tp.WithHTTP(n.Client())}, opts...)...)
}

func mustFetch(t *testing.T, c *tp.Client, header string) string {
	t.Helper()
	header, err := c.FetchDischargeTokens(t.Context(), header)
	NoError(t, err)
	NoError(t, Verify(header))
	return header
}

func refusalOf(t *testing.T, err error) tp.Error {
	t.Helper()
	refusal, ok := errors.AsType[*tp.Error](err)
	if !ok {
		t.Fatalf("got error %v, want an *Error", err)
	}
	return *refusal
}

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// respond returns a handler with a fixed answer. The headers are pairs.
func respond(status int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(headers); i += 2 {
			w.Header().Set(headers[i], headers[i+1])
		}
		w.WriteHeader(status)
		_, _ = w.Write([]byte(body))
	}
}

func dischargeFor(caveat *macaroon.Caveat3P) http.HandlerFunc {
	return respond(200, fmt.Sprintf(`{"discharge":%q}`, Discharge(key, caveat)))
}

func drop(http.ResponseWriter, *http.Request)     { panic(http.ErrAbortHandler) }
func hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// script serves the handlers one a request, and the last from then on.
func script(seen *recorder[*http.Request], handlers ...http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		handlers[min(seen.add(r), len(handlers))-1](w, r)
	}
}
