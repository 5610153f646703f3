package fetch

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/client/exchange"
	"github.com/macfly-go/tp/internal/wire"
)

// Start makes the init requests for a header, and waits for no decision. With a
// cookie jar, the tickets behind a third party's first flow are left queued.
func (c *Client) Start(ctx context.Context, tokenHeader string) (*Batch, error) {
	b, err := c.newBatch(tokenHeader)
	if err != nil {
		return nil, err
	}
	f := c.NewFetcher()
	for _, t := range b.tickets {
		t.queued, t.turn = true, f.Enqueue(t.Location)
	}
	return b, c.inTurn(b.tickets, func(t *ticket) error { return f.start(ctx, &t.Exchange, t.turn) })
}

// inTurn calls start for each queued ticket when its turn comes. If that leaves the ticket
// pending, those behind it stay queued until a later call.
func (c *Client) inTurn(tickets []*ticket, start func(*ticket) error) error {
	return c.inParallel(tickets, func(t *ticket) error {
		defer t.turn.Leave()
		if <-t.turn.ready; t.turn.postponed {
			return nil
		}
		t.queued = false
		err := start(t)
		if t.isPending() {
			t.turn.releaseRest(true)
		}
		return err
	})
}

// Advance polls b's flows, once or until the person is needed again, and starts
// the queued tickets whose turn has come.
func (c *Client) Advance(ctx context.Context, b *Batch, wait bool) error {
	for {
		c.dropExpired(ctx, b)
		awaited := b.awaited()
		err := c.inParallel(b.where((*ticket).Open), func(t *ticket) error {
			if wait && slices.Contains(awaited, t) {
				return c.Await(ctx, &t.Exchange)
			}
			return c.PollOnce(ctx, &t.Exchange)
		})
		err = JoinErrors(err, c.startQueued(ctx, b, wait))
		if _, visit := b.UserURL(""); !wait || err != nil || visit || b.Done() {
			return err
		}
	}
}

// awaited returns the flows to block on. Blocking on any other would delay the next page, or a queued
// ticket.
func (b *Batch) awaited() []*ticket {
	open, visits, queued := b.where((*ticket).Open), b.where((*ticket).Interactive), b.where((*ticket).isQueued)
	switch {
	case len(visits) <= 1 && len(queued) == 0:
		return open
	case len(visits) > 0:
		return visits[:1]
	case len(b.unblocked()) > 0:
		return nil
	}
	blocking := thirdPartiesOf(queued)
	return slices.DeleteFunc(open, func(t *ticket) bool { return !blocking[thirdPartyKey(t.Location)] })
}

// startQueued starts each third party's queued tickets one by one, until one starts a flow. A ticket whose
// third party cannot be reached stays queued. That is an error only if wait is set.
func (c *Client) startQueued(ctx context.Context, b *Batch, wait bool) error {
	f, tickets := c.NewFetcher(), b.unblocked()
	f.useQueues = true
	for _, t := range tickets {
		t.turn = f.Enqueue(t.Location)
		t.turn.setOneByOne() // it was left queued behind a flow
	}
	return c.inTurn(tickets, func(t *ticket) error {
		err := f.start(ctx, &t.Exchange, t.turn)
		t.queued = exchange.Unreachable(err) || ctx.Err() != nil && errors.Is(err, ctx.Err())
		if t.queued && !wait && ctx.Err() == nil {
			return nil
		}
		return err
	})
}

// dropExpired gives up the tickets whose tokens have expired since Start.
func (c *Client) dropExpired(ctx context.Context, b *Batch) {
	expired, now := map[string]bool{}, time.Now()
	for _, n := range c.Needs(b.header) {
		expired[string(n.Ticket)] = n.expired(now)
	}
	_ = c.inParallel(b.where(func(t *ticket) bool { return expired[string(t.Ticket)] }), func(t *ticket) error {
		t.queued = false
		c.Abandon(ctx, &t.Exchange)
		return nil
	})
}

// WithdrawAll gives up every ticket of b that is still pending.
func (c *Client) WithdrawAll(ctx context.Context, b *Batch) error {
	return c.inParallel(b.where((*ticket).isPending), func(t *ticket) error {
		t.queued = false
		return c.Withdraw(ctx, &t.Exchange)
	})
}

func (t *ticket) isQueued() bool  { return t.queued }
func (t *ticket) isPending() bool { return t.queued || t.Open() }

func (b *Batch) where(keep func(*ticket) bool) []*ticket {
	return slices.DeleteFunc(slices.Clone(b.tickets), func(t *ticket) bool { return !keep(t) })
}

// unblocked returns the queued tickets whose third party has no flow open.
func (b *Batch) unblocked() []*ticket {
	busy := thirdPartiesOf(b.where((*ticket).Open))
	return b.where(func(t *ticket) bool { return t.queued && !busy[thirdPartyKey(t.Location)] })
}

func thirdPartiesOf(tickets []*ticket) map[string]bool {
	keys := map[string]bool{}
	for _, t := range tickets {
		keys[thirdPartyKey(t.Location)] = true
	}
	return keys
}

// Done reports whether nothing is left to wait for.
func (b *Batch) Done() bool { return !slices.ContainsFunc(b.tickets, (*ticket).isPending) }

// UserURL returns the next page to visit.
func (b *Batch) UserURL(returnTo string) (string, bool) {
	visits := b.where((*ticket).Interactive)
	if len(visits) == 0 {
		return "", false
	}
	u := *visits[0].Flow.UserURL
	if returnTo != "" {
		// The rest of the query stays as it was spelled, in case it is signed.
		params := slices.DeleteFunc(strings.Split(u.RawQuery, "&"), func(param string) bool {
			return param == "" || strings.HasPrefix(param+"=", wire.ParamReturnTo+"=")
		})
		u.RawQuery = strings.Join(append(params, wire.ParamReturnTo+"="+url.QueryEscape(returnTo)), "&")
	}
	return u.String(), true
}
