// Package held puts a plain HTTP request before the gate's core. It reads the body (body.go),
// says what is pinned (this file) and what is shown (show.go), and answers (answer.go).
package held

import (
	"bytes"
	"context"
	"io"
	"maps"
	"net/http"
	"strings"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/wire"
)

// A Request is an HTTP request that needs approval. Use it as a literal.
type Request struct {
	Gate   *core.Gate
	Policy *core.Policy
	Caller *caveats.Requester
	HTTP   *http.Request

	// Headers names those that are pinned and shown, beside the few that always are. The
	// names are pinned too, even of headers that the request does not have.
	Headers []string

	// Dropped names the headers that the caller sent and that will not be forwarded. They
	// are not pinned, but reviewers and the caller are told their names.
	Dropped []string

	// Describe, if set, replaces the default summary and detail.
	Describe func(r *http.Request, body []byte) (summary, detail string)

	// Body is set by [Request.Serve].
	Body []byte
}

// Serve reads the body, has the core decide, and then runs next or answers the request
// itself. Before either, it gives the outcome to report.
func (q *Request) Serve(w http.ResponseWriter, next http.Handler, report func(*core.Outcome)) {
	outcome := q.checkNesting()
	if outcome == nil {
		var release func()
		limit, tooLarge := q.bodyLimit()
		q.Body, release, outcome = readBody(q.Gate, q.Caller.ID, q.HTTP, limit, tooLarge)
		defer release()
	}
	if outcome == nil {
		outcome = q.Gate.Decide(q.HTTP.Context(), q.ForCore())
	}
	if outcome.Kind == core.Challenge && len(q.Dropped) > 0 {
		outcome.Message += ". " + q.droppedLine() + " (to keep one, the gate's operator can add -header NAME)"
	}
	report(outcome)
	if outcome.Kind != core.Run {
		Answer(w, outcome)
		return
	}
	next.ServeHTTP(w, AsApproved(q.HTTP, q.Body, outcome))
}

// checkNesting refuses a request that a gate has just admitted. That gate has taken its
// approval, so a second gate would ask for another without end.
func (q *Request) checkNesting() *core.Outcome {
	if Approval(q.HTTP) == nil || len(q.HTTP.Header[wire.HeaderApproval]) > 0 {
		return nil
	}
	return core.Failure(http.StatusInternalServerError, "the server has one Gate.Require inside another; it must give all the conditions to a single Require")
}

// ForCore returns the request as the core takes it, once Body is set.
func (q *Request) ForCore() *core.Request {
	return &core.Request{
		Caller: q.Caller, Policy: q.Policy, Pin: q.pin, Show: q.show,
		Approval: strings.Join(q.HTTP.Header[wire.HeaderApproval], ","),
	}
}

func (q *Request) pin(context ...string) []byte {
	return pin.Digest(q.HTTP, pin.Headers(q.Headers), q.Body, context...)
}

type approvalKey struct{}

// AsApproved returns the request to run. It has the body that was pinned, and no other way
// to read one: no trailers, and no form that was parsed earlier.
func AsApproved(r *http.Request, body []byte, outcome *core.Outcome) *http.Request {
	r = r.WithContext(context.WithValue(r.Context(), approvalKey{}, outcome))
	r.Header = maps.Clone(r.Header)
	delete(r.Header, wire.HeaderApproval)
	r.Body, r.GetBody, r.ContentLength, r.TransferEncoding = http.NoBody, nil, int64(len(body)), nil
	if len(body) > 0 {
		r.Body = io.NopCloser(bytes.NewReader(body))
	}
	r.Trailer, r.Form, r.PostForm, r.MultipartForm = nil, nil, nil, nil
	return r
}

// Approval returns the outcome under which a request from [AsApproved] runs, or else nil.
func Approval(r *http.Request) *core.Outcome {
	outcome, _ := r.Context().Value(approvalKey{}).(*core.Outcome)
	return outcome
}
