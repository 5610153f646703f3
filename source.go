package tp

import (
	"context"
	"errors"

	"github.com/macfly-go/tp/internal/client/source"
)

// A TokenSource keeps one principal's header usable. It is safe for concurrent
// use. It works only in response to calls, so it needs no closing.
//
// A refresh before expiry starts one flow at most. If that flow needs the user to visit a page, it is
// withdrawn without showing the page. After one of a token's tickets has failed, the token's other third
// parties are not asked until that ticket has a discharge.
//
// A discharge that came with the header is checked against our clock, and a fetched one against the third
// party's Date header. Neither is used if it starts over five minutes from now.
type TokenSource struct {
	// OnRefresh, if set, is called with each new header, so that it can be saved. Calls are made one at a
	// time and in order, on their own goroutine. A slow callback gets only the latest header. The call
	// that fetched the header waits up to 50 ms for it. Set it before the first use.
	OnRefresh func(header string)

	firstParty string
	engine     *source.Source
}

var errZeroTokenSource = errors.New("tp: the TokenSource was not made by Client.TokenSource")

// TokenSource returns a source that starts from the header. It makes no request.
func (c *Client) TokenSource(tokenHeader string) (*TokenSource, error) {
	s := &TokenSource{firstParty: c.engine.FirstParty}
	var err error
	if s.engine, err = source.New(&c.engine, tokenHeader, &s.OnRefresh); err != nil {
		return nil, err
	}
	return s, nil
}

// Header returns the header with live discharges. While they are fresh it does
// no I/O and allocates nothing.
//
// In the last third of a discharge's life, or its last 15 minutes if that is less, a call returns at once
// and starts a refresh in the background. A call waits, and may prompt the user, only if a discharge is
// missing or has expired. Callers share that fetch. If they all give up, the next caller resumes the same
// flow.
//
// After a flow ends without a discharge, calls return its error during a cooldown. That lasts 5 minutes at
// first, and four times longer each time, up to 8 hours. After two other failures in a row, the wait is up
// to a minute, or up to an hour if Retry-After asks for it. See [RetryAfter] and [TokenSource.Reset].
//
// After a failed fetch, the header beside the error has what was obtained. If
// every permission token has expired, the error is [ErrTokenExpired]. A panic in a
// callback is the error of this call or the next.
func (s *TokenSource) Header(ctx context.Context) (string, error) {
	if s.engine == nil {
		return "", errZeroTokenSource
	}
	return s.engine.Header(ctx)
}

// Reset starts again from a header, and ends every cooldown. Call it after a login, or when the user asks
// to try again. Waiting callers continue with the new header. Open flows are withdrawn, which takes half a
// second at most. After an error the source is unchanged.
func (s *TokenSource) Reset(tokenHeader string) error {
	if s.engine == nil {
		return errZeroTokenSource
	}
	return s.engine.Reset(tokenHeader)
}
