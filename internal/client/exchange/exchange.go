// Package exchange makes the HTTP requests for one ticket: init, poll and withdraw.
package exchange

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/internal/wire"
)

// MaxParallelInits is how many init requests one fetch makes at once.
const MaxParallelInits = 16

const (
	maxInitTries = 3
	// maxOutage is how long the client keeps trying a third party that is failing, and how long it waits
	// for the answer to an init request.
	maxOutage = 2 * time.Minute
)

// A Client talks to third parties for one principal.
type Client struct {
	FirstParty  string
	HTTP        *http.Client
	Credentials Credentials
	Allowed     AllowList
	Backoff     func(time.Duration) time.Duration
	// ShowReviewURL may be nil.
	ShowReviewURL func(context.Context, string)
	// NewError makes the API's error for an answer that refuses or fails.
	NewError func(status int, msg string) error
}

// An Exchange is the client's state for one ticket. It starts new, is open while a flow is pending, and
// ends done or failed. It is not safe for concurrent use.
type Exchange struct {
	Location string
	Ticket   []byte

	Flow        *Flow // nil unless the exchange is open
	StartedFlow bool  // the third party started a flow, which may have ended since

	Discharge token.Token
	ClockSkew time.Duration // how far the third party's clock was ahead when it sent the discharge
	SkewKnown bool          // that answer had a Date header
}

// A Flow is a request that the third party has yet to decide.
type Flow struct {
	PollURL, UserURL *url.URL
	IdempotencyKey   string
	Withdrawable     bool
	Shown            bool // the user has been given UserURL

	// Once something has cut a held poll short, none is held longer than MaxHold.
	HoldWasCut bool
	MaxHold    time.Duration

	waited     time.Duration // total time waited, less any outage that ended a wait
	pollAfter  time.Time     // from the last Retry-After
	throttle   time.Duration // the current backoff for Throttle
	nextWaitAt time.Time
}

// Open reports whether there is a flow to poll.
func (x *Exchange) Open() bool { return x.Flow != nil }

// Interactive reports whether there is a flow with a page.
func (x *Exchange) Interactive() bool { return x.Open() && x.Flow.UserURL != nil }

// Unshown reports whether there is a page that the user has not been given.
func (x *Exchange) Unshown() bool { return x.Interactive() && !x.Flow.Shown }

// Done reports whether the discharge has arrived.
func (x *Exchange) Done() bool { return x.Discharge.Macaroon != nil }

type reasonKey struct{}

// WithReason returns a context whose init requests give the reason.
func WithReason(ctx context.Context, reason string) context.Context {
	return context.WithValue(ctx, reasonKey{}, reason)
}

// Begin makes the init request, which leaves x open or done. The request can have side effects, so it is
// repeated only if the third party asks for that, and with the same idempotency key.
//
// With finishInit, a request in flight is completed even if ctx ends.
func (c *Client) Begin(ctx context.Context, x *Exchange, finishInit bool) error {
	base, err := c.Allowed.checkLocation(x.Location)
	if err != nil {
		return err
	}
	sending := ctx
	if finishInit {
		sending = context.WithoutCancel(ctx)
	}
	written, _ := ctx.Value(reasonKey{}).(string)
	reason, err := wire.Reason(written)
	if err != nil {
		return err
	}
	body, _ := json.Marshal(wire.InitRequest{Ticket: x.Ticket, Reason: reason}) // bytes and strings always encode
	init := request{method: http.MethodPost, url: initURL(base), key: rand.Text(), body: body, timeout: maxOutage}
	for try := 1; ; try++ {
		r, err := c.send(sending, x, init)
		if err != nil {
			return err
		}
		if r.succeeded() && r.Error == "" {
			return r.withRedirectCause(c.accept(sending, x, r))
		}
		refusal := r.withRedirectCause(c.refusal(x, r))
		delay, asked := r.retryAfter()
		busy := r.status == http.StatusTooManyRequests || r.status == http.StatusServiceUnavailable
		if !busy || !asked || try == maxInitTries || delay > min(maxOutage, timeLeft(ctx)) {
			return refusal
		}
		if err := sleep(ctx, delay); err != nil {
			if finishInit {
				return refusal
			}
			return fmt.Errorf("%w, after it was busy: %w", err, refusal)
		}
	}
}

func initURL(base *url.URL) *url.URL {
	u := *base
	u.RawPath = strings.TrimRight(base.EscapedPath(), "/") + wire.InitPath
	u.Path = strings.TrimRight(base.Path, "/") + wire.InitPath
	return &u
}

// accept handles a successful answer to an init request.
func (c *Client) accept(ctx context.Context, x *Exchange, r *reply) error {
	if r.Discharge != "" {
		return c.takeDischarge(x, r)
	}
	ref, hasPage := r.PollURL, r.PollURL == "" && r.UserInteractive != nil
	if hasPage {
		ref = r.UserInteractive.PollURL
	} else if ref == "" {
		return fmt.Errorf("its answer (HTTP %d) is not JSON with a discharge, poll_url or user_interactive", r.status)
	}
	x.StartedFlow = true
	pollURL, err := Resolve(r.url, "poll_url", ref)
	if err != nil {
		return err
	}
	// Check it now, so that nobody is prompted for a result that we could not collect.
	if err := c.Allowed.checkTarget(r.url, pollURL); err != nil {
		return fmt.Errorf("its poll_url is %w", err)
	}
	x.Flow = &Flow{PollURL: pollURL, IdempotencyKey: rand.Text(), Withdrawable: r.Withdrawable}
	if hasPage {
		if x.Flow.UserURL, err = Resolve(r.url, "user_url", r.UserInteractive.UserURL); err != nil {
			c.Abandon(ctx, x)
		}
	} else if c.ShowReviewURL != nil {
		// The link is optional, so a missing or unsafe one is ignored.
		if link, err := Resolve(r.url, "review_url", r.ReviewURL); err == nil {
			c.ShowReviewURL(ctx, link.String())
		}
	}
	return err
}

// Resolve makes a URL from an answer absolute, and safe to follow or to print.
func Resolve(base *url.URL, field, ref string) (*url.URL, error) {
	u, err := base.Parse(ref)
	if err != nil || ref == "" || safetext.Clean(ref) != ref {
		return nil, fmt.Errorf("its %s is missing or malformed", field)
	}
	if err := checkLink(base, u); err != nil {
		return nil, fmt.Errorf("its %s is %w", field, err)
	}
	return u, nil
}

func (c *Client) takeDischarge(x *Exchange, r *reply) error {
	discharge, err := ParseDischarge(r.Discharge, c.FirstParty, x.Ticket)
	if err != nil {
		return err
	}
	x.Discharge = discharge
	x.ClockSkew, x.SkewKnown = r.clockSkew()
	return nil
}

// ParseDischarge accepts exactly one discharge, for the ticket.
func ParseDischarge(text, firstParty string, ticket []byte) (token.Token, error) {
	h, err := token.Parse(text)
	if err != nil {
		// Not wrapped, or the caller would think that its own header is malformed.
		return token.Token{}, errors.New("its discharge is malformed: " + err.Error())
	}
	if len(h.Tokens) != 1 || h.Tokens[0].Macaroon == nil {
		return token.Token{}, errors.New("its answer is not exactly one discharge")
	}
	switch t := h.Tokens[0]; {
	case t.Macaroon.Location == firstParty:
		return token.Token{}, errors.New("it answered with a permission token, not a discharge")
	case !bytes.Equal(t.Macaroon.Nonce.KID, ticket):
		return token.Token{}, errors.New("its discharge is for another ticket")
	case len(t.ThirdParties) > 0:
		return token.Token{}, errors.New("its discharge has a third-party caveat of its own, and would never verify")
	default:
		return t, nil
	}
}
