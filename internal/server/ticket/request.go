package ticket

import (
	"context"
	"errors"
	"sync/atomic"
)

// A Request is the context of a request that has passed through the middleware.
type Request struct {
	context.Context
	Ticket
	Server Server

	Reason     string // of an init request
	UserSecret string // on a flow's user page
	PagesBelow string // the path below which TP.Handler serves user pages

	Cleared  atomic.Bool // the ticket's caveats have allowed an access
	Answered atomic.Bool // by a Respond method
	Refused  atomic.Bool // by RespondError
}

type requestKey struct{}

var errNoTicket = errors.New("the request did not pass through InitRequestMiddleware or UserRequestMiddleware")

// Value implements [context.Context].
func (r *Request) Value(key any) any {
	if key == (requestKey{}) {
		return r
	}
	return r.Context.Value(key)
}

// From returns the Request that ctx is or derives from.
func From(ctx context.Context) (*Request, error) {
	if r, ok := ctx.Value(requestKey{}).(*Request); ok {
		return r, nil
	}
	return nil, errNoTicket
}
