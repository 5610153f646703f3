package tp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/client/exchange"
	"github.com/macfly-go/tp/internal/client/fetch"
	"github.com/macfly-go/tp/internal/origin"
)

// A Client fetches the discharges that one first party's tokens need. It is
// safe for concurrent use. Its credentials and cookies are those of one
// principal, so a service makes a Client for each; they share connections.
//
// It asks the third party to hold each poll for up to 25 seconds, or less once a proxy has cut one short.
// It keeps polling through lost connections, 408, 429 and 5xx for two minutes, or for as long as it had
// already waited.
//
// An init request may notify a person, so it is rarely repeated, and then with the same Idempotency-Key:
// after a 429 or 503 with Retry-After (three tries in all), or when a pooled connection dies before any
// answer.
//
// Its errors name the third party, and hold no token, credential, cookie or poll URL.
type Client struct {
	engine fetch.Client
}

// NewClient returns a client for the tokens whose location is firstPartyLocation. A mistake in an option
// is reported by the calls that fetch. They also report an error if no token has exactly that location,
// but one differs from it only by scheme, case, default port or a final slash.
func NewClient(firstPartyLocation string, opts ...ClientOption) *Client {
	c := new(Client)
	c.engine.FirstParty, c.engine.NewError = firstPartyLocation, newError
	for _, opt := range opts {
		opt(c)
	}
	c.engine.HTTP = cmp.Or(c.engine.HTTP, exchange.DefaultHTTP)
	if c.engine.Backoff == nil {
		c.engine.Backoff = exchange.DefaultBackoff
	}
	return c
}

// NeedsDischarge reports whether a discharge is missing from the header, or has
// expired. It makes no request and verifies nothing. Here and in every other call,
// a permission token that expired over five minutes ago needs nothing.
func (c *Client) NeedsDischarge(tokenHeader string) (bool, error) {
	return c.engine.NeedsDischarge(tokenHeader)
}

// FetchDischargeTokens returns the header with the discharges that it lacks
// added at its end, and the expired ones that they replace removed. It waits for
// approvals until ctx ends. Any scheme becomes FlyV1, and what pasting added,
// such as quotes and line breaks, is dropped.
//
// After an error the header still holds every token that it had, and the
// discharges that were obtained. A third party's refusal is an [*Error], and a
// network's failure a [*net/url.Error]. A panic in a callback is an error too.
// Flows that it gives up on are withdrawn, which takes half a second at most.
func (c *Client) FetchDischargeTokens(ctx context.Context, tokenHeader string) (string, error) {
	return c.engine.Fetch(ctx, tokenHeader)
}

// A ClientOption configures a [Client]. Options work in any order.
type ClientOption func(*Client)

// WithHTTP makes requests through h, which is never changed. If h has a cookie
// jar, a third party can remember a login there and skip later prompts. Its first
// ticket then goes alone and, if that needs a flow, the others follow one by one.
// Without a jar, up to 16 go at once.
func WithHTTP(h *http.Client) ClientOption {
	return func(c *Client) { c.engine.HTTP = h }
}

// WithAuthentication sends token as the whole Authorization header to one third
// party. An empty token sends nothing.
//
// If tpLocation is a URL, the header is sent only to its scheme, host and port. If several locations share
// those, the longest matching path wins. If tpLocation is a bare host name, the header is sent to that
// host over https, or over http on loopback. Each redirect is checked again.
func WithAuthentication(tpLocation, token string) ClientOption {
	return func(c *Client) {
		if err := c.engine.Credentials.Add(tpLocation, strings.TrimSpace(token)); err != nil {
			c.engine.OptionErr = errors.Join(c.engine.OptionErr, fmt.Errorf("tp: WithAuthentication: %w", err))
		}
	}
}

// WithBearerAuthentication is [WithAuthentication] with "Bearer " before token.
func WithBearerAuthentication(tpLocation, token string) ClientOption {
	if token = strings.TrimSpace(token); token != "" {
		token = "Bearer " + token
	}
	return WithAuthentication(tpLocation, token)
}

// WithIgnoredThirdParties leaves the caveats with these locations alone: they
// are neither fetched nor counted as needing a discharge.
func WithIgnoredThirdParties(tps ...string) ClientOption {
	return func(c *Client) { c.engine.Ignored = append(c.engine.Ignored, tps...) }
}

// WithAllowedThirdParties confines the client to the third parties listed: a
// caveat with another location is an error, as is a poll URL or a redirect that
// is not at or below one of them. An empty list allows none.
//
// Any holder of a token can add a caveat with any URL, so a service that handles
// other people's tokens needs this option.
func WithAllowedThirdParties(locations ...string) ClientOption {
	return func(c *Client) {
		c.engine.Allowed.Enforced = true
		for i, location := range locations {
			u, err := origin.Parse(location)
			if err != nil {
				c.engine.OptionErr = errors.Join(c.engine.OptionErr, fmt.Errorf("tp: WithAllowedThirdParties: location %d is %w", i+1, err))
				continue
			}
			c.engine.Allowed.Locations = append(c.engine.Allowed.Locations, u)
		}
	}
}

// WithPollingBackoff sets the time from the start of one poll to the start of
// the next. The function gets its last result, or 0 at first, and may be called
// concurrently. The default runs from 250 ms to 1 s, with jitter.
func WithPollingBackoff(nextBackoff func(lastBO time.Duration) (nextBO time.Duration)) ClientOption {
	return func(c *Client) { c.engine.Backoff = nextBackoff }
}

// WithUserURLCallback sets how the user gets to a third party's page, by opening
// or printing the absolute http or https URL. The callback need not wait for the
// visit. Each page is shown once. Within one fetch, or one [TokenSource], the next
// is shown only after that one's flow has ended or its callers have given up.
func WithUserURLCallback(cb func(ctx context.Context, url string) error) ClientOption {
	return func(c *Client) { c.engine.ShowUserURL = cb }
}

// WithReviewURLCallback sets a function that gets the link to the page where reviewers decide, if a third
// party gives one. It might print the link, so that the user can pass it on. It is called once for each
// such flow, and calls may overlap.
func WithReviewURLCallback(cb func(ctx context.Context, url string)) ClientOption {
	return func(c *Client) { c.engine.ShowReviewURL = cb }
}

// ContextWithReason returns a context under which a [Client] tells third parties why it
// asks, for reviewers to read. A reason of over 500 characters fails the fetch.
func ContextWithReason(ctx context.Context, reason string) context.Context {
	return exchange.WithReason(ctx, reason)
}
