package tp

import (
	"context"
	"errors"

	"github.com/macfly-go/tp/internal/client/source"
)

// A TokenSource keeps one principal's header usable. It is safe for concurrent
// use. It works only in response to calls, so it needs no closing.
//
// An early refresh starts one flow at most: a poll's approver is asked, and a page is
// withdrawn unshown. Once a ticket has failed, nobody else is asked for its token until
// it has a discharge. A discharge that came with the header is judged by our clock, and
// one just fetched by the third party's Date. Neither is live if it starts over five
// minutes from now.
type TokenSource struct {
	// OnRefresh, if set, is called with each new header, so that it can be saved.
	// Calls come one at a time and in order, on a goroutine of their own; a callback
	// that falls behind gets only the latest. A call that fetched the header gives
	// it 50 ms to finish, and no other call waits. Set it before the first use.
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
// In the last third of a discharge's life, or its last 15 minutes if that is less,
// a call returns at once and starts a refresh that shows no page. Only for a
// discharge that is missing or has expired does a call wait, and perhaps prompt.
// Callers share that fetch. If they all give up, the next takes up the same flow.
//
// After a flow that ends with no discharge, calls repeat its error during a rest:
// 5 minutes, then four times longer each time, up to 8 hours. After two other
// failures in a row they do so for up to a minute, or as long as Retry-After asks,
// up to an hour. See [RetryAfter] and [TokenSource.Reset].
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

// Reset starts afresh from a header, and ends every rest and pause: call it after a
// login, or when the user asks to try again. Callers that are waiting go on with the
// new header. Open flows are withdrawn, which takes half a second at most. After an
// error the source is unchanged.
func (s *TokenSource) Reset(tokenHeader string) error {
	if s.engine == nil {
		return errZeroTokenSource
	}
	return s.engine.Reset(tokenHeader)
}
