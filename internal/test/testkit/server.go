package testkit

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
)

const (
	Location = "https://tp.example.test"
	Pages    = tp.PrefixMunger("/user/")
)

var Key = macaroon.NewEncryptionKey()

// Bubble runs a test on a fake clock, with an in-memory network.
func Bubble(t *testing.T, test func(t *testing.T, n *Network)) {
	synctest.Test(t, func(t *testing.T) { test(t, NewNetwork(t)) })
}

// Subtest is bubble as a subtest.
func Subtest(t *testing.T, name string, test func(t *testing.T, n *Network)) {
	t.Run(name, func(t *testing.T) { Bubble(t, test) })
}

// EachStore runs a test on an AtomicStore, and on a plain one through the adapter.
func EachStore(t *testing.T, test func(t *testing.T, server *tp.TP)) {
	Subtest(t, "memory", func(t *testing.T, _ *Network) { test(t, NewTP()) })
	Subtest(t, "plain", func(t *testing.T, _ *Network) {
		test(t, &tp.TP{Location: Location, Key: Key, Store: NewPlainStore(Pages, 15*time.Minute)})
	})
}

func NewTP() *tp.TP {
	return &tp.TP{Location: Location, Key: Key, Store: Must(tp.NewMemoryStore(Pages, 1000))}
}

func InitBody(caveat *macaroon.Caveat3P) string {
	return fmt.Sprintf(`{"ticket":%q}`, base64.StdEncoding.EncodeToString(caveat.Ticket))
}

// Call makes a request of a handler. The headers are pairs of name and value.
func Call(h http.Handler, method, target, body string, headers ...string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

func CallInit(server *tp.TP, body string, handler http.HandlerFunc) *httptest.ResponseRecorder {
	return Call(server.InitRequestMiddleware(handler), "POST", tp.InitPath, body)
}

func CallPoll(server *tp.TP, secret string, headers ...string) *httptest.ResponseRecorder {
	return Call(http.HandlerFunc(server.HandlePollRequest), "GET", tp.PollPathPrefix+secret, "", headers...)
}

type WireAnswer struct {
	Error, Discharge string
	PollURL          string `json:"poll_url"`
	UserInteractive  struct {
		UserURL string `json:"user_url"`
		PollURL string `json:"poll_url"`
	} `json:"user_interactive"`
}

func AnswerOf(w *httptest.ResponseRecorder) (a WireAnswer) {
	Check(json.Unmarshal(w.Body.Bytes(), &a))
	return a
}

// An OpenFlow is an undecided flow at a server, and the token that needs it.
type OpenFlow struct{ Token, User, Poll string }

func StartFlow(server *tp.TP, caveats ...macaroon.Caveat) (f OpenFlow) {
	caveat := Caveat(server.Key, server.Location, caveats...)
	w := CallInit(server, InitBody(caveat), func(w http.ResponseWriter, r *http.Request) {
		f.User = server.RespondUserInteractive(w, r)
	})
	_, f.Poll, _ = strings.Cut(AnswerOf(w).UserInteractive.PollURL, tp.PollPathPrefix)
	f.Token = Token(caveat)
	return f
}

// Buffered reads a request's body before a reverse proxy gets it. Otherwise the server
// closes it as the answer begins, and the proxy's last read of it can cut that answer.
func Buffered(proxy http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		proxy.ServeHTTP(w, r)
	})
}

func CaptureLog() (*logrus.Logger, *strings.Builder) {
	log, out := logrus.New(), new(strings.Builder)
	log.SetOutput(out)
	log.SetLevel(logrus.TraceLevel)
	return log, out
}

func ExpectProtocolAnswer(t *testing.T, w *httptest.ResponseRecorder, status int) {
	t.Helper()
	Equal(t, "status", w.Code, status)
	Equal(t, "Content-Type", w.Header().Get("Content-Type"), "application/json")
	Equal(t, "Cache-Control", w.Header().Get("Cache-Control"), "no-store")
}
