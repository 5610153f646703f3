package tp

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/token"
)

// A ticketContext carries an opened ticket from the middleware to the handler.
type ticketContext struct {
	context.Context
	sealed    []byte
	caveats   []macaroon.Caveat
	discharge *macaroon.Macaroon

	userSecret string // set by UserRequestMiddleware
	pagesBelow string // the path below which TP.Handler serves user pages
}

type ticketKey struct{}

func (t *ticketContext) Value(key any) any {
	if key == (ticketKey{}) {
		return t
	}
	return t.Context.Value(key)
}

func ticketFrom(r *http.Request) (*ticketContext, error) {
	if t, ok := r.Context().Value(ticketKey{}).(*ticketContext); ok {
		return t, nil
	}
	return nil, errNoTicket
}

// CaveatsFromRequest returns the caveats of the request's ticket: what the
// third party is asked to check. Outside [TP.InitRequestMiddleware] and
// [TP.UserRequestMiddleware] it returns an error.
func CaveatsFromRequest(r *http.Request) ([]macaroon.Caveat, error) {
	t, err := ticketFrom(r)
	if err != nil {
		return nil, fmt.Errorf("tp: %w", err)
	}
	return slices.Clone(t.caveats), nil
}

// ClearCaveats returns nil only if every caveat of the request's ticket allows
// access. A caveat of an unknown type allows nothing. Call it before approving:
// a handler that ignores the ticket's caveats vouches for anyone.
func ClearCaveats(r *http.Request, access macaroon.Access) error {
	caveats, err := CaveatsFromRequest(r)
	if err != nil {
		return err
	}
	return token.Allow(caveats, access)
}

const dischargeOpen, dischargeClose = `{"discharge":"fm2_`, `"}`

// dischargeBody finishes the ticket's discharge, and returns the answer that
// holds it. Base64 needs no escaping, so the JSON is written directly.
func (t *ticketContext) dischargeBody(caveats []macaroon.Caveat) ([]byte, error) {
	err := token.Walk(caveats, func(c macaroon.Caveat) error {
		if _, ok := c.(*macaroon.Caveat3P); ok {
			return errors.New("a discharge with a third-party caveat of its own would never verify")
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if err := t.discharge.Add(caveats...); err != nil {
		return nil, err
	}
	raw, err := t.discharge.Encode()
	if err != nil {
		return nil, err
	}
	body := make([]byte, 0, len(dischargeOpen)+base64.StdEncoding.EncodedLen(len(raw))+len(dischargeClose))
	body = base64.StdEncoding.AppendEncode(append(body, dischargeOpen...), raw)
	return append(body, dischargeClose...), nil
}
