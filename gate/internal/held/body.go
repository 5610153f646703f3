package held

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/macfly-go/tp/gate/internal/core"
)

// firstBuffer is the memory that a body of unknown length starts with.
const firstBuffer = 4 << 10

// ReadBody reads a request's whole body, up to the gate's MaxBody and within its memory
// budget. Call release when the body is no longer needed, even after a failure.
func ReadBody(g *core.Gate, callerID string, r *http.Request) (body []byte, release func(), failure *core.Outcome) {
	return readBody(g, callerID, r, g.BodyLimit(), func() *core.Outcome { return overMaxBody(g) })
}

func overMaxBody(g *core.Gate) *core.Outcome {
	return core.Failure(http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is over the limit of %d bytes (MaxBody, or -max-body)", g.BodyLimit()))
}

// readBody reserves memory before it uses any, and reads nothing of a body that it knows to be over the limit.
func readBody(g *core.Gate, callerID string, r *http.Request, limit int64, tooLarge func() *core.Outcome) (body []byte, release func(), failure *core.Outcome) {
	var reserved int64
	release = func() { g.Release(callerID, reserved) }
	if r.ContentLength > limit {
		return nil, release, tooLarge()
	}
	// The buffer has one spare byte, which shows whether a body goes on past its reservation.
	for more := r.Body != nil && r.Body != http.NoBody; more; {
		if len(body) == cap(body) {
			size := min(max(2*reserved, firstBuffer), limit)
			if body == nil && r.ContentLength >= 0 {
				size = r.ContentLength
			}
			if failure := g.Reserve(callerID, size-reserved); failure != nil {
				return nil, release, failure
			}
			reserved, body = size, append(make([]byte, 0, size+1), body...)
		}
		n, err := r.Body.Read(body[len(body):cap(body)])
		body, more = body[:len(body)+n], err == nil
		switch {
		case int64(len(body)) > limit, errors.As(err, new(*http.MaxBytesError)):
			return nil, release, tooLarge()
		case err != nil && !errors.Is(err, io.EOF):
			return nil, release, &core.Outcome{Status: http.StatusBadRequest, Message: "the body could not be read", Cause: err}
		}
	}
	if len(body) == 0 && r.ContentLength > 0 {
		return nil, release, core.InternalError(errors.New("something before the gate has read the request's body, so it cannot be shown"))
	}
	return body, release, nil
}

// bodyLimit is lower than MaxBody where reviewers must be shown the whole body.
func (q *Request) bodyLimit() (limit int64, tooLarge func() *core.Outcome) {
	if shown := q.Gate.ShownLimit(q.approvalHeader()); q.Describe == nil && !q.ShowPart && q.Span == 0 && int64(shown) < q.Gate.BodyLimit() {
		return int64(shown), func() *core.Outcome { return core.TooLargeToShow(shown) }
	}
	return q.Gate.BodyLimit(), func() *core.Outcome { return overMaxBody(q.Gate) }
}
