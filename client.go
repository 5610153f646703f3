package tp

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/token"
)

// A Client fetches the discharges that one first party's tokens need. It is
// safe for concurrent use. Its credentials and cookies are those of one
// principal, so a service makes a Client for each; they share connections.
type Client struct {
	firstParty  string
	http        *http.Client
	credentials credentials
	ignored     []string
	allowed     allowList
	backoff     func(time.Duration) time.Duration
	showUserURL func(context.Context, string) error
	optionErr   error
}

// NewClient returns a client for the tokens that have firstPartyLocation as
// their location. A mistake in an option is reported by the calls that fetch.
func NewClient(firstPartyLocation string, opts ...ClientOption) *Client {
	c := &Client{firstParty: firstPartyLocation}
	for _, opt := range opts {
		opt(c)
	}
	if c.http == nil {
		c.http = defaultHTTP
	}
	if c.backoff == nil {
		c.backoff = defaultBackoff
	}
	return c
}

// NeedsDischarge reports whether a discharge is missing from the header, or has
// expired. It makes no request and verifies nothing.
func (c *Client) NeedsDischarge(tokenHeader string) (bool, error) {
	h, err := parseHeader(tokenHeader)
	if err != nil {
		return false, err
	}
	return len(c.missing(h)) > 0, nil
}

// FetchDischargeTokens returns the header with the discharges that it lacks
// added at its end, and the expired ones that they replace removed. It waits for
// approvals until ctx ends. Any scheme becomes FlyV1, and what pasting added,
// such as quotes and line breaks, is dropped.
//
// After an error the header still holds every token that it had, and the
// discharges that were obtained. A third party's refusal is an [*Error].
func (c *Client) FetchDischargeTokens(ctx context.Context, tokenHeader string) (string, error) {
	b, err := c.newBatch(tokenHeader)
	if err != nil {
		return tokenHeader, err
	}
	f := c.newFetcher()
	err = inParallel(b.exchanges, func(x *exchange) error {
		return f.obtain(ctx, x, func() bool { return true })
	})
	return b.String(), err
}

func parseHeader(text string) (token.Header, error) {
	h, err := token.Parse(text)
	if err != nil {
		return h, fmt.Errorf("tp: %w", err)
	}
	return h, nil
}

// A need is a ticket that some permission tokens of a header share.
type need struct {
	location  string
	ticket    []byte
	until     time.Time   // when the last of those tokens expires
	discharge token.Token // the header's best for the ticket, or the zero Token
}

// needs returns each ticket of the header once, in order.
func (c *Client) needs(h token.Header) []*need {
	permissions, discharges := h.Classify(c.firstParty)
	var needs []*need
	byTicket := map[string]*need{}
	for _, permission := range permissions {
		for _, caveat := range permission.ThirdParties {
			if slices.Contains(c.ignored, strings.TrimRight(caveat.Location, "/")) {
				continue
			}
			n := byTicket[string(caveat.Ticket)]
			if n == nil {
				n = &need{location: caveat.Location, ticket: caveat.Ticket}
				n.discharge = token.Longest(discharges[string(caveat.Ticket)])
				byTicket[string(caveat.Ticket)] = n
				needs = append(needs, n)
			}
			if permission.NotAfter.After(n.until) {
				n.until = permission.NotAfter
			}
		}
	}
	return needs
}

// missing returns a new exchange for each ticket that lacks a live discharge.
func (c *Client) missing(h token.Header) []*exchange {
	var exchanges []*exchange
	now := time.Now()
	for _, n := range c.needs(h) {
		if n.discharge.Expired(now) {
			exchanges = append(exchanges, &exchange{location: n.location, ticket: n.ticket})
		}
	}
	return exchanges
}

// A batch is a header and the exchanges that are completing it.
type batch struct {
	firstParty string
	header     token.Header
	exchanges  []*exchange
}

func (c *Client) newBatch(tokenHeader string) (*batch, error) {
	if c.optionErr != nil {
		return nil, c.optionErr
	}
	h, err := parseHeader(tokenHeader)
	if err != nil {
		return nil, err
	}
	return &batch{c.firstParty, h, c.missing(h)}, nil
}

// String returns the header with the discharges obtained so far.
func (b *batch) String() string {
	var fresh []token.Token
	for _, x := range b.exchanges {
		if x.done() {
			fresh = append(fresh, x.discharge)
		}
	}
	return b.header.With(b.firstParty, fresh...).String()
}
