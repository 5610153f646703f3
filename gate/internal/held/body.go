package held

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/macfly-go/tp/gate/internal/core"
)

const defaultMaxBody = 1 << 20

// ReadBody reads a request's whole body, so that what runs is what was pinned.
func ReadBody(g *core.Gate, w http.ResponseWriter, r *http.Request) (body []byte, failure *core.Outcome) {
	limit, tooLarge := cmp.Or(g.MaxBody, defaultMaxBody), new(http.MaxBytesError)
	var err error
	if r.ContentLength > limit {
		err = tooLarge
	} else if r.Body != nil && r.Body != http.NoBody {
		body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	}
	switch {
	case errors.As(err, &tooLarge):
		return nil, core.Failure(http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is over the limit of %d bytes", limit))
	case err != nil:
		return nil, &core.Outcome{Status: http.StatusBadRequest, Message: "the body could not be read", Cause: err}
	case len(body) == 0 && r.ContentLength > 0:
		return nil, core.InternalError(errors.New("something before the gate has read the request's body, so it cannot be shown"))
	}
	return body, nil
}
