package guard

import (
	"context"
	"net/http"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/token"
)

// A grantContext gives a handler the caveats of the token that granted its request.
type grantContext struct {
	context.Context
	caveats   []macaroon.Caveat
	fromCache bool
}

type grantKey struct{}

func (c *grantContext) Value(key any) any {
	if key == (grantKey{}) {
		return c
	}
	return c.Context.Value(key)
}

// withGrant returns a copy of r with a grantContext. The two share one allocation.
func withGrant(r *http.Request, o outcome) *http.Request {
	both := &struct {
		grant   grantContext
		request http.Request
	}{grant: grantContext{r.Context(), o.caveats, o.fromCache}}
	both.request = *r.WithContext(&both.grant)
	return &both.request
}

// Caveats returns the caveats of the token that granted a request, if one did. They are copies, since the
// cache shares the originals between requests.
func Caveats(ctx context.Context) ([]macaroon.Caveat, bool) {
	grant, ok := ctx.Value(grantKey{}).(*grantContext)
	if !ok {
		return nil, false
	}
	return token.CopyCaveats(grant.caveats, grant.fromCache), true
}
