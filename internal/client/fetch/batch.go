package fetch

import (
	"fmt"
	"slices"
	"time"

	"github.com/macfly-go/tp/internal/client/exchange"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/token"
)

// expiryGrace is how long after its end a permission token still gets discharges,
// in case the first party's clock is behind ours.
const expiryGrace = 5 * time.Minute

// NeedsDischarge reports whether any ticket lacks a live discharge.
func (c *Client) NeedsDischarge(tokenHeader string) (bool, error) {
	h, err := c.parse(tokenHeader)
	return err == nil && len(c.Missing(h)) > 0, err
}

// Read parses a header for a fetch. It also reports any mistake in the client's options.
func (c *Client) Read(tokenHeader string) (token.Header, error) {
	if c.OptionErr != nil {
		return token.Header{}, c.OptionErr
	}
	return c.parse(tokenHeader)
}

// parse reports an error if the tokens spell the first party's location differently from the client. They
// would otherwise seem to need no discharge.
func (c *Client) parse(text string) (token.Header, error) {
	h, err := token.Parse(text)
	if err != nil {
		return h, fmt.Errorf("tp: %w", err)
	}
	if slices.ContainsFunc(h.Tokens, func(t token.Token) bool { return t.Macaroon != nil && t.Macaroon.Location == c.FirstParty }) {
		return h, nil
	}
	for _, t := range h.Tokens {
		if len(t.ThirdParties) > 0 && origin.Alike(t.Macaroon.Location, c.FirstParty) {
			return h, fmt.Errorf("tp: the client's first party is %q, but the token's is %q: they must be spelled alike",
				safetext.Location(c.FirstParty), safetext.Location(t.Macaroon.Location))
		}
	}
	return h, nil
}

// A Need is a ticket that one or more of a header's permission tokens need discharged.
type Need struct {
	Location   string
	Ticket     []byte
	Until      time.Time     // when the last of those tokens expires
	Discharges []token.Token // those that the header has for it
}

// expired reports whether every token with this ticket expired more than expiryGrace ago.
func (n *Need) expired(now time.Time) bool { return now.Add(-expiryGrace).After(n.Until) }

// Needs returns each ticket of the header once, in order.
func (c *Client) Needs(h token.Header) []*Need {
	permissions, discharges := h.Classify(c.FirstParty)
	var needs []*Need
	byTicket := map[string]*Need{}
	for _, permission := range permissions {
		for _, caveat := range permission.ThirdParties {
			if slices.ContainsFunc(c.Ignored, func(ignored string) bool { return thirdPartyKey(ignored) == thirdPartyKey(caveat.Location) }) {
				continue
			}
			n := byTicket[string(caveat.Ticket)]
			if n == nil {
				n = &Need{Location: caveat.Location, Ticket: caveat.Ticket, Discharges: discharges[string(caveat.Ticket)]}
				byTicket[string(caveat.Ticket)] = n
				needs = append(needs, n)
			}
			if permission.NotAfter.After(n.Until) {
				n.Until = permission.NotAfter
			}
		}
	}
	return needs
}

// Missing returns the tickets that lack a live discharge, and whose tokens can still use one.
func (c *Client) Missing(h token.Header) []*Need {
	now := time.Now()
	return slices.DeleteFunc(c.Needs(h), func(n *Need) bool { return !token.Longest(n.Discharges).Expired(now) || n.expired(now) })
}

// A ticket is one exchange of a batch.
type ticket struct {
	exchange.Exchange
	turn   *Turn // its place in the queue, during a call
	queued bool  // its init request is postponed until another ticket's flow ends
}

// A Batch is a header and the exchanges that are completing it.
type Batch struct {
	FirstParty string
	header     token.Header
	tickets    []*ticket
}

func (c *Client) newBatch(tokenHeader string) (*Batch, error) {
	h, err := c.Read(tokenHeader)
	if err != nil {
		return nil, err
	}
	b := &Batch{FirstParty: c.FirstParty, header: h}
	for _, n := range c.Missing(h) {
		b.tickets = append(b.tickets, &ticket{Exchange: exchange.Exchange{Location: n.Location, Ticket: n.Ticket}})
	}
	return b, nil
}

// String returns the header with the discharges obtained so far.
func (b *Batch) String() string {
	var fresh []token.Token
	for _, t := range b.tickets {
		if t.Done() {
			fresh = append(fresh, t.Discharge)
		}
	}
	return b.header.With(b.FirstParty, fresh...).String()
}
