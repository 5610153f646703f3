package tp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/macfly-go/tp/internal/client/fetch"
)

// A Pending is a fetch that can be carried from one request to the next, for
// web clients, which cannot wait in a callback. [Client.Start] makes one.
//
// Its JSON is a secret: it holds the header's tokens and the URLs
// that collect their discharges, though none of the client's credentials or
// cookies. Keep it on the server, tied to the user's session. A Pending is not
// safe for concurrent use.
type Pending struct {
	batch *fetch.Batch // behind a pointer, so that printing a Pending shows no secret
}

// Start asks for the discharges that the header lacks, as [Client.FetchDischargeTokens] does, but waits
// for no decision and shows the user no page. Unless the header is malformed, it returns a Pending even
// with an error. That holds what the other third parties answered.
//
// With a cookie jar, once a third party has started a flow, its other tickets are left for [Client.Resume]
// or [Client.Poll]. They can then use the cookie that the flow sets.
func (c *Client) Start(ctx context.Context, tokenHeader string) (*Pending, error) {
	b, err := c.engine.Start(ctx, tokenHeader)
	if b == nil {
		return nil, err
	}
	return &Pending{b}, err
}

// Resume waits until p is done, or the page that [Pending.UserURL] gave has been
// answered and there is another to visit, or ctx ends. It updates p, which must
// be saved again unless it is done.
//
// A flow that is refused is reported once, and is then no longer pending. One
// that meets a timeout or an outage stays pending, and can be resumed.
func (c *Client) Resume(ctx context.Context, p *Pending) error { return c.advance(ctx, p, true) }

// Poll is [Client.Resume] without the waiting: it asks once about each flow. A
// flow whose third party cannot be reached stays pending, and is no error.
func (c *Client) Poll(ctx context.Context, p *Pending) error { return c.advance(ctx, p, false) }

// Withdraw gives up p for good, so that nobody approves what nobody waits for. It
// withdraws each open flow at its third party, if that offered it, and waits half a
// second at most, even if ctx has ended.
//
// Afterwards p is done, and its header has only what had been obtained. A flow that
// could not be withdrawn is an error, and stays pending.
func (c *Client) Withdraw(ctx context.Context, p *Pending) error {
	if err := c.check(p); err != nil {
		return err
	}
	return c.engine.WithdrawAll(ctx, p.batch)
}

func (c *Client) advance(ctx context.Context, p *Pending, wait bool) error {
	if err := c.check(p); err != nil {
		return err
	}
	return c.engine.Advance(ctx, p.batch, wait)
}

func (c *Client) check(p *Pending) error {
	switch {
	case c.engine.OptionErr != nil:
		return c.engine.OptionErr
	case p == nil || p.batch == nil:
		return errors.New("tp: the Pending came from neither Start nor UnmarshalJSON")
	case p.batch.FirstParty != c.engine.FirstParty:
		return errors.New("tp: the Pending was started for another first party")
	}
	return nil
}

// Done reports whether no flow is left to wait for. Unless a call returned an
// error on the way, or p was withdrawn, [Pending.Header] is then complete.
func (p *Pending) Done() bool {
	return p != nil && p.batch != nil && p.batch.Done()
}

// Header returns the header with the discharges obtained so far.
func (p *Pending) Header() string {
	if p == nil || p.batch == nil {
		return ""
	}
	return p.batch.String()
}

// UserURL returns the page to send the browser to next, and false if there is
// none. Unless returnTo is empty, the URL asks the third party to send the
// browser there afterwards.
func (p *Pending) UserURL(returnTo string) (string, bool) {
	if p == nil || p.batch == nil {
		return "", false
	}
	return p.batch.UserURL(returnTo)
}

// LogValue keeps log/slog from writing p's JSON.
func (Pending) LogValue() slog.Value { return slog.StringValue("tp.Pending") }

// MarshalJSON returns p in a versioned form, which is a secret.
//
// Version 1 has the fields version, first_party, header and flows. Each flow has location and ticket. A
// finished flow adds discharge. An open one adds poll_url and idempotency_key, and may add user_url,
// withdrawable and max_hold. With a cookie jar, queued lists the position, location and ticket of each
// ticket that waits for another's flow. A release that lacks that field does not fetch those.
func (p Pending) MarshalJSON() ([]byte, error) {
	if p.batch == nil {
		return []byte("null"), nil
	}
	return p.batch.Encode()
}

// UnmarshalJSON restores what [Pending.MarshalJSON] returned, in this or an
// earlier release. After an error p is unchanged.
func (p *Pending) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	b, err := fetch.Decode(data)
	if err != nil {
		return fmt.Errorf("tp: pending state: %w", err)
	}
	p.batch = b
	return nil
}
