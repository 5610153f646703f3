package exchange

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

const maxRedirects = 10

// DefaultHTTP is used by every client that has no WithHTTP option, so that they share connections. It has
// no cookie jar, so they share no identity.
var DefaultHTTP = &http.Client{Transport: &http.Transport{
	Proxy:                  http.ProxyFromEnvironment,
	DialContext:            (&net.Dialer{Timeout: 30 * time.Second}).DialContext,
	TLSHandshakeTimeout:    10 * time.Second,
	IdleConnTimeout:        30 * time.Second,
	MaxIdleConns:           256,
	MaxIdleConnsPerHost:    4 * MaxParallelInits,
	MaxResponseHeaderBytes: maxResponseBody,
	ForceAttemptHTTP2:      true,
	// Giving up on a request leaves an HTTP/2 connection open; pings find a hung one.
	HTTP2: &http.HTTP2Config{SendPingTimeout: 10 * time.Second, PingTimeout: 5 * time.Second},
}}

type strictKey struct{}

// WithStrictAnswers returns a context under which only the protocol's JSON can refuse a flow, and
// only a decision or its 404 can end one. Anything else, such as a proxy's page, counts as an outage.
func WithStrictAnswers(ctx context.Context) context.Context {
	return context.WithValue(ctx, strictKey{}, true)
}

func isStrict(ctx context.Context) bool { return ctx.Value(strictKey{}) != nil }

// A request is one call to a third party.
type request struct {
	method  string
	url     *url.URL
	key     string // for Idempotency-Key
	body    []byte
	hold    time.Duration
	timeout time.Duration
}

func (r request) header() http.Header {
	h := http.Header{wire.HeaderIdempotencyKey: {r.key}}
	if r.body != nil {
		h.Set("Content-Type", wire.ContentJSON)
	}
	if r.hold > 0 {
		h.Set(wire.HeaderPrefer, "wait="+strconv.Itoa(int(r.hold/time.Second)))
	}
	return h
}

// send makes a request about x. It checks the allow list and chooses the credential, for the first request
// and again for each redirect.
func (c *Client) send(ctx context.Context, x *Exchange, r request) (*reply, error) {
	base, err := c.Allowed.checkLocation(x.Location)
	if err != nil {
		return nil, err
	}
	if err := c.Allowed.checkTarget(base, r.url); err != nil {
		return nil, fmt.Errorf("the URL to fetch is %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	ctx, attempts := watchAttempts(ctx, r.hold > 0)

	answer := new(reply)
	var refused error
	client := *c.HTTP
	client.CheckRedirect = func(next *http.Request, via []*http.Request) error {
		if next.Method == http.MethodGet && via[len(via)-1].Method == http.MethodPost {
			answer.lossyRedirect = describeLossyRedirect(next)
		}
		refused = c.redirect(next, via, base)
		return refused
	}
	for {
		req, err := http.NewRequestWithContext(ctx, r.method, r.url.String(), bytes.NewReader(r.body))
		if err != nil {
			return nil, withoutURL(err)
		}
		req.Header = r.header()
		c.authorize(req, base)
		resp, err := client.Do(req)
		switch {
		case err == nil:
			body, err := readBody(resp)
			if err != nil {
				return nil, c.unreachable(x, r, fmt.Errorf("reading the response: %w", err))
			}
			if resp.Request != nil { // a user's RoundTripper may leave it out
				req = resp.Request
			}
			answer.status, answer.header, answer.url = resp.StatusCode, resp.Header, req.URL
			err = answer.parse(body)
			if isStrict(ctx) && !answer.succeeded() && answer.Error == "" && answer.status != http.StatusTooManyRequests {
				return nil, c.unreachable(x, r, fmt.Errorf("the answer (HTTP %d) is not the third party's own", answer.status))
			}
			return answer, err
		case refused != nil:
			return nil, refused
		case ctx.Err() == nil && attempts.mayRepeat(err):
		case answer.lossyRedirect != "":
			return nil, fmt.Errorf("%s: %w", answer.lossyRedirect, c.unreachable(x, r, err))
		default:
			return nil, c.unreachable(x, r, err)
		}
	}
}

func readBody(resp *http.Response) ([]byte, error) {
	defer func() { _ = resp.Body.Close() }()
	return io.ReadAll(io.LimitReader(resp.Body, maxResponseBody+1))
}

// describeLossyRedirect describes a redirect that turns the init POST into a GET. The redirect is still
// followed, since the POST may have been handled.
func describeLossyRedirect(next *http.Request) string {
	target := next.URL.Scheme + "://" + next.URL.Host
	if strings.HasSuffix(strings.TrimRight(next.URL.Path, "/"), wire.InitPath) { // any other path may be secret
		target += next.URL.EscapedPath()
	}
	return fmt.Sprintf("a redirect (HTTP %d) to %s made the request a GET, and dropped the ticket",
		next.Response.StatusCode, safetext.Location(target))
}

func (c *Client) redirect(next *http.Request, via []*http.Request, base *url.URL) error {
	if len(via) >= maxRedirects {
		return fmt.Errorf("stopped after %d redirects", maxRedirects)
	}
	if err := c.Allowed.checkTarget(via[len(via)-1].URL, next.URL); err != nil {
		return fmt.Errorf("a redirect's target is %w", err)
	}
	if via[0].Method == http.MethodDelete && next.Method != http.MethodDelete {
		return fmt.Errorf("a redirect (HTTP %d) would make the request a poll", next.Response.StatusCode)
	}
	next.Header.Del("Referer") // it would be the poll URL
	c.authorize(next, base)
	if c.HTTP.CheckRedirect != nil {
		return c.HTTP.CheckRedirect(next, via)
	}
	return nil
}

func (c *Client) authorize(req *http.Request, base *url.URL) {
	req.Header.Del("Authorization")
	if value := c.Credentials.choose(base, req.URL); value != "" {
		req.Header.Set("Authorization", value)
	}
}
