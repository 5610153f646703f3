package proxy

import (
	"bytes"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/internal/held"
	"github.com/macfly-go/tp/gate/proxy/internal/rules"
	"github.com/macfly-go/tp/internal/wire"
)

// A call is one request at the proxy.
type call struct {
	*server
	w      http.ResponseWriter
	r      *http.Request
	caller *caveats.Requester
	record Record

	// inSpan says that the request's approval covers many, and so is not used up.
	inSpan bool

	// answer writes an outcome in place of the upstream's answer.
	answer func(http.ResponseWriter, *core.Outcome)

	// releaseBody returns to the gate's budget the memory of a body that was searched.
	releaseBody func()
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	own := *r // a handler must not change the request that it is given
	c := &call{server: s, w: w, r: &own, answer: held.Answer, releaseBody: func() {}}
	defer func() { // even if the answer is aborted
		c.releaseBody()
		c.report()
	}()
	if failure := c.serve(); failure != nil {
		c.stop(failure)
	}
}

// serve answers the request, or returns the outcome that stops it.
func (c *call) serve() (failure *core.Outcome) {
	if c.caller, failure = c.authenticate(); failure != nil {
		return failure
	}
	c.record.Caller = c.caller.ID
	if failure := checkRequest(c.r); failure != nil {
		return failure
	}
	verdict, failure := c.judge()
	if failure != nil {
		return failure
	}
	switch c.record.Rule = verdict.Rule(); verdict.Verb {
	case rules.Pass:
		c.forwardPassed()
	case rules.Hold:
		return c.hold(verdict)
	case rules.MCP:
		c.serveMCP(verdict)
	default:
		return refusal(verdict)
	}
	return nil
}

// stop answers a request that will not be forwarded.
func (c *call) stop(outcome *core.Outcome) {
	c.record.add(outcome)
	c.answer(c.w, outcome)
}

// hold forwards the request once it is approved.
func (c *call) hold(verdict rules.Verdict) *core.Outcome {
	q, failure := c.heldRequest(verdict)
	if failure != nil {
		return failure
	}
	if verdict.Span != nil && c.gate.Waits(strings.Join(c.r.Header[wire.HeaderApproval], ",")) {
		c.inSpan, q.Span, q.Summary = true, verdict.Span.For, verdict.Span.Requests()
		if describe := q.Describe; describe != nil { // it describes only the first request
			q.Describe = func(r *http.Request, body []byte) (string, string) {
				summary, detail := describe(r, body)
				return q.Summary, summary + "\n" + detail
			}
		}
	}
	c.releaseBody() // the gate counts its own copy
	q.Serve(c.w, http.HandlerFunc(func(_ http.ResponseWriter, approved *http.Request) { c.forwardApproved(approved, q.Headers) }), c.record.add)
	return nil
}

// heldRequest returns the request as the gate takes it, or else the outcome that refuses it.
func (c *call) heldRequest(verdict rules.Verdict) (*held.Request, *core.Outcome) {
	pinned, dropped, failure := c.sortHeaders()
	if failure != nil {
		return nil, failure
	}
	c.record.Held, c.record.Dropped = true, dropped
	shown := *c.r // a Caller must see the same Host after the wait
	if !c.KeepHost {
		shown.Host = c.location.Host // the upstream never gets the caller's, so it could only mislead reviewers
	}
	q := &held.Request{
		Gate: c.gate, Policy: core.NewPolicy(verdict.Conditions(c.Conditions)), Caller: c.caller, HTTP: &shown,
		Headers: pinned, Dropped: dropped, Describe: c.Gate.Describe, ShowPart: verdict.ShowPart,
	}
	q.Reauthenticate = func() (*caveats.Requester, *core.Outcome) {
		c.r.Body = io.NopCloser(bytes.NewReader(q.Body)) // a Caller may check a signature of it
		return c.authenticate()
	}
	return q, nil
}

// checkRequest refuses a request that could not be forwarded as it was sent, or reviewed.
func checkRequest(r *http.Request) *core.Outcome {
	var problem string
	switch {
	case r.Method == http.MethodConnect || slices.ContainsFunc(r.Header["Upgrade"], leavesHTTP):
		problem = "the gate takes no Upgrade or CONNECT, as nobody could approve what follows one; send plain HTTP/1.1"
	case strings.EqualFold(r.Method, http.MethodTrace) || strings.EqualFold(r.Method, "TRACK"):
		problem = "the gate takes no TRACE, whose answer would hold the upstream's credential"
	case !strings.HasPrefix(r.RequestURI, "/") || r.RequestURI != r.URL.RequestURI() || strings.Contains(r.RequestURI, "#"):
		problem = "the target cannot be forwarded as it was sent: give a path and a query, and percent-encode any other character"
	default:
		return nil
	}
	return core.Failure(http.StatusBadRequest, problem)
}

// httpUpgrades matches offers to carry on with HTTP in another form, which a server may ignore.
var httpUpgrades = regexp.MustCompile(`(?i)^((h2c?|(http|tls)/[\d.]+)[ \t,]*)+$`)

func leavesHTTP(upgrade string) bool { return !httpUpgrades.MatchString(upgrade) }
