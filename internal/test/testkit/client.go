package testkit

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/cookiejar"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
)

func NewClient(n *Network, opts ...tp.ClientOption) *tp.Client {
	return tp.NewClient(FirstParty, append([]tp.ClientOption{tp.WithHTTP(n.Client())}, opts...)...)
}

func MustFetch(t *testing.T, c *tp.Client, header string) string {
	t.Helper()
	header, err := c.FetchDischargeTokens(t.Context(), header)
	NoError(t, err)
	NoError(t, Verify(header))
	return header
}

func RefusalOf(t *testing.T, err error) tp.Error {
	t.Helper()
	refusal, ok := errors.AsType[*tp.Error](err)
	if !ok {
		t.Fatalf("got error %v, want an *Error", err)
	}
	return *refusal
}

func Within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// Approver approves each page after a delay, and records when they were prompted.
func Approver(p *ThirdParty, delay time.Duration) (tp.ClientOption, *Recorder[time.Duration]) {
	prompts, start := new(Recorder[time.Duration]), time.Now()
	return tp.WithUserURLCallback(func(_ context.Context, url string) error {
		prompts.Add(time.Since(start))
		time.AfterFunc(delay, func() { _ = p.Approve(url, Window(0, time.Hour)) })
		return nil
	}), prompts
}

func WithJar(n *Network) tp.ClientOption {
	h := n.Client()
	h.Jar = Must(cookiejar.New(nil))
	return tp.WithHTTP(h)
}

func TokensOf(header string) []string {
	return strings.Split(strings.TrimPrefix(header, "FlyV1 "), ",")
}

func TicketOf(discharge string) []byte {
	return Must(macaroon.DecodeNonce(Must(macaroon.Parse(discharge))[0])).KID
}

type RoundTripFunc func(*http.Request) (*http.Response, error)

func (f RoundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

type CountedBody struct {
	io.Reader
	Open *atomic.Int32
}

func (b CountedBody) Close() error {
	b.Open.Add(-1)
	return nil
}
