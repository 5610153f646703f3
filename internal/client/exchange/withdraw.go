package exchange

import (
	"context"
	"fmt"
	"net/http"
	"time"
)

// WithdrawTime is the longest that a withdrawal keeps anybody waiting.
const WithdrawTime = 500 * time.Millisecond

// Withdraw ends x's flow, and tells the third party if it supports withdrawal. It works even if ctx has
// ended. After an error the flow is still open.
func (c *Client) Withdraw(ctx context.Context, x *Exchange) error {
	// A server that did not offer withdrawal might treat the DELETE as a poll.
	if f := x.Flow; f != nil && f.Withdrawable {
		withdrawal := request{method: http.MethodDelete, url: f.PollURL, key: f.IdempotencyKey, timeout: WithdrawTime}
		r, err := c.send(context.WithoutCancel(ctx), x, withdrawal)
		if err == nil && !r.succeeded() && r.status != http.StatusNotFound {
			err = c.refusal(x, r)
		}
		if err != nil {
			return fmt.Errorf("withdrawing: %w", c.Redact(x, err))
		}
	}
	x.Flow = nil
	return nil
}

// Abandon is Withdraw for a caller that has an error of its own to report. A flow
// that could not be withdrawn is left to expire.
func (c *Client) Abandon(ctx context.Context, x *Exchange) {
	_ = c.Withdraw(ctx, x)
	x.Flow = nil
}
