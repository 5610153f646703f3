package tp

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/origin"
)

// A ClientOption configures a [Client]. Options work in any order.
type ClientOption func(*Client)

// WithHTTP makes requests through h, which is never changed. If h has a cookie
// jar, a third party can remember a login there and skip later prompts.
func WithHTTP(h *http.Client) ClientOption {
	return func(c *Client) { c.http = h }
}

// WithAuthentication sends token as the whole Authorization header to one third
// party. An empty token sends nothing.
//
// If tpLocation is a URL, the header goes to its scheme, host and port alone,
// and the longest matching path wins where one origin has several. If it is a
// bare host name, the header goes to that host over https, or over http on
// loopback. Each redirect is judged afresh.
func WithAuthentication(tpLocation, token string) ClientOption {
	return func(c *Client) {
		if err := c.credentials.add(tpLocation, strings.TrimSpace(token)); err != nil {
			c.optionErr = errors.Join(c.optionErr, fmt.Errorf("tp: WithAuthentication: %w", err))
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
	return func(c *Client) {
		for _, location := range tps {
			c.ignored = append(c.ignored, strings.TrimRight(location, "/"))
		}
	}
}

// WithAllowedThirdParties confines the client to the third parties listed: a
// caveat with another location is an error, as is a poll URL or a redirect that
// is not at or below one of them. An empty list allows none.
//
// Any holder of a token can add a caveat with any URL, so a service that handles
// other people's tokens needs this option.
func WithAllowedThirdParties(locations ...string) ClientOption {
	return func(c *Client) {
		c.allowed.enforced = true
		for i, location := range locations {
			u, err := origin.Parse(location)
			if err != nil {
				c.optionErr = errors.Join(c.optionErr, fmt.Errorf("tp: WithAllowedThirdParties: location %d is %w", i+1, err))
				continue
			}
			c.allowed.locations = append(c.allowed.locations, u)
		}
	}
}

// WithPollingBackoff sets the time from the start of one poll to the start of
// the next. The function gets its last result, or 0 at first, and may be called
// concurrently. The default runs from 250 ms to 1 s, with jitter.
func WithPollingBackoff(nextBackoff func(lastBO time.Duration) (nextBO time.Duration)) ClientOption {
	return func(c *Client) { c.backoff = nextBackoff }
}

// WithUserURLCallback sets how the user gets to a third party's page, by opening
// or printing the absolute http or https URL. The callback need not wait for the
// visit. Within one fetch, or one [TokenSource], it is called again only after
// the previous page's flow has ended or its callers have given up.
func WithUserURLCallback(cb func(ctx context.Context, url string) error) ClientOption {
	return func(c *Client) { c.showUserURL = cb }
}
