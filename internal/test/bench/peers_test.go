// Package bench_test measures this library beside the reference. The figures and
// their methods are in docs/performance.md.
package bench_test

import (
	"context"
	"encoding/base64"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/superfly/macaroon"
	reference "github.com/superfly/macaroon/tp"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const location = "https://tp.example.test"

var (
	key      = macaroon.NewEncryptionKey()
	validity = &macaroon.ValidityWindow{NotAfter: 1 << 32}
)

type server interface {
	InitRequestMiddleware(http.Handler) http.Handler
	HandlePollRequest(http.ResponseWriter, *http.Request)
	RespondDischarge(http.ResponseWriter, *http.Request, ...macaroon.Caveat)
	RespondPoll(http.ResponseWriter, *http.Request) string
	DischargePoll(context.Context, string, ...macaroon.Caveat) error
}

type client interface {
	NeedsDischarge(string) (bool, error)
	FetchDischargeTokens(context.Context, string) (string, error)
}

// A peer is one of the two libraries, with its defaults and no logger.
type peer struct {
	name   string
	server func(location string, flows int) server
	client func(h *http.Client) client // nil for the default
}

var ours = peer{
	"ours",
	func(location string, flows int) server {
		return &tp.TP{Location: location, Key: key, Store: Must(tp.NewMemoryStore(nil, flows))}
	},
	func(h *http.Client) client { return tp.NewClient(FirstParty, tp.WithHTTP(h)) },
}

var theirs = peer{
	"reference",
	func(location string, flows int) server {
		// Its store counts each of a flow's two secrets.
		return &reference.TP{Location: location, Key: key, Store: Must(reference.NewMemoryStore(nil, 2*flows))}
	},
	func(h *http.Client) client {
		if h == nil {
			return reference.NewClient(FirstParty)
		}
		return reference.NewClient(FirstParty, reference.WithHTTP(h))
	},
}

func sideBySide(b *testing.B, run func(*testing.B, peer)) {
	for _, p := range []peer{ours, theirs} {
		b.Run(p.name, func(b *testing.B) { run(b, p) })
	}
}

func dischargeAtOnce(s server) http.Handler {
	return s.InitRequestMiddleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.RespondDischarge(w, r, validity) }))
}

// A driver calls handlers with a request and a response that it reuses, so that
// a benchmark measures the handler alone.
type driver struct {
	request *http.Request
	body    strings.Reader
	header  http.Header
	status  int
}

func newDriver(method, path string) *driver {
	d := &driver{request: Must(http.NewRequest(method, location+path, nil)), header: http.Header{}}
	d.request.Body = io.NopCloser(&d.body)
	return d
}

func (d *driver) Header() http.Header         { return d.header }
func (d *driver) WriteHeader(status int)      { d.status = status }
func (d *driver) Write(p []byte) (int, error) { return len(p), nil }

func (d *driver) call(b *testing.B, h http.HandlerFunc, body string, want int) {
	clear(d.header)
	d.body.Reset(body)
	d.request.ContentLength, d.status = int64(len(body)), http.StatusOK
	if h(d, d.request); d.status != want {
		b.Fatalf("got status %d, want %d", d.status, want)
	}
}

// newTickets returns distinct tickets with no caveats, and their init bodies.
func newTickets(n int) (tickets [][]byte, bodies []string) {
	for range n {
		ticket := Caveat(key, location).Ticket
		tickets, bodies = append(tickets, ticket), append(bodies, `{"ticket":"`+base64.StdEncoding.EncodeToString(ticket)+`"}`)
	}
	return tickets, bodies
}

// startFlows starts a poll flow for each body, and passes on its secret.
func startFlows(b *testing.B, s server, bodies []string, started func(pollSecret string)) {
	d := newDriver("POST", tp.InitPath)
	h := s.InitRequestMiddleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { started(s.RespondPoll(w, r)) }))
	for _, body := range bodies {
		d.call(b, h.ServeHTTP, body, http.StatusCreated)
	}
}
