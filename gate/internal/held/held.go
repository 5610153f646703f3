// Package held puts a plain HTTP request before the gate's core. It reads the body (body.go),
// says what is pinned (pin.go) and what is shown (show.go), and answers (answer.go).
package held

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/internal/wire"
)

// A Request is an HTTP request that needs approval. Use it as a literal.
type Request struct {
	Gate   *core.Gate
	Policy *core.Policy
	Caller *caveats.Requester
	HTTP   *http.Request

	// Reauthenticate finds the caller again after a wait, as [core.Request] describes.
	Reauthenticate func() (*caveats.Requester, *core.Outcome)

	// Headers names those that are pinned and shown, beside the few that always are. The
	// names are pinned too, even of headers that the request does not have.
	Headers []string

	// Hidden names those of Headers that are pinned but not shown, such as a session's ID,
	// which is a secret. Use their canonical spelling.
	Hidden []string

	// Dropped names the headers that the caller sent and that will not be forwarded. They
	// are not pinned, but reviewers and the caller are told their names.
	Dropped []string

	// Describe, if set, replaces the default summary and detail.
	Describe func(r *http.Request, body []byte) (summary, detail string)

	// Summary, if set, replaces the method and target, which then begin the detail.
	Summary string

	// ShowPart lets reviewers see only the start of a body that is too large to show whole.
	ShowPart bool

	// Span, if set, has one approval cover this caller's requests with the same Summary, Policy
	// and headers, for so long. The Summary must then say which requests those are. It is
	// only for a request that waits.
	Span time.Duration

	// Body is what is pinned and shown of the body. [Request.Serve] sets it.
	Body []byte

	boundary string // of a multipart body, if that is not pinned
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
		q.boundary = q.findBoundary()
		outcome = Decide(q.HTTP.Context(), w, q.Gate, q.ForCore())
	}
	if outcome.Kind == core.Challenge && len(q.Dropped) > 0 {
		outcome.Message += ". " + q.droppedLine() + " (to keep one, the gate's operator can add -header NAME)"
	}
	report(outcome)
	if outcome.Kind != core.Run {
		Answer(w, outcome)
		return
	}
	q.restoreBoundary(outcome.Boundary)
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
		Approval: q.approvalHeader(), Reason: strings.Join(q.HTTP.Header[wire.HeaderApprovalReason], "\n"),
		Reauthenticate: q.Reauthenticate, Span: q.Span, Boundary: q.boundary,
	}
}

func (q *Request) approvalHeader() string {
	return strings.Join(q.HTTP.Header[wire.HeaderApproval], ",")
}

// Decide is [core.Gate.Decide] for a request whose answer goes to w. It stops the server's
// WriteTimeout during a wait, or else a request could run when its answer can no longer be
// sent. If middleware hides the connection, it shortens the wait instead.
func Decide(ctx context.Context, w http.ResponseWriter, g *core.Gate, r *core.Request) *core.Outcome {
	if server, _ := ctx.Value(http.ServerContextKey).(*http.Server); server != nil && server.WriteTimeout > 0 && g.Waits(r.Approval) {
		if control := http.NewResponseController(w); control.SetWriteDeadline(time.Time{}) == nil {
			defer func() { _ = control.SetWriteDeadline(time.Now().Add(server.WriteTimeout)) }()
		} else {
			r.MaxWait = min(cmp.Or(r.MaxWait, g.Wait), server.WriteTimeout/2)
		}
	}
	return g.Decide(ctx, r)
}

type approvalKey struct{}

// AsApproved returns the request to run. It has the body that was pinned, and no other way
// to read one: no trailers, and no form that was parsed earlier.
func AsApproved(r *http.Request, body []byte, outcome *core.Outcome) *http.Request {
	r = r.WithContext(context.WithValue(r.Context(), approvalKey{}, outcome))
	r.Header = maps.Clone(r.Header)
	delete(r.Header, wire.HeaderApproval)
	delete(r.Header, wire.HeaderApprovalReason)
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
