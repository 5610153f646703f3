package proxy

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/internal/held"
	"github.com/macfly-go/tp/gate/proxy/internal/mcp"
	"github.com/macfly-go/tp/gate/proxy/internal/rules"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	// maxMCPWait leaves time to answer before clients give up, which they do after 60 seconds.
	maxMCPWait = 50 * time.Second

	// smallMessage is the largest body that is read outside the gate's memory budget, so that a
	// cancellation gets through when that is used up. A connection's own buffers are larger.
	smallMessage = 4 << 10
)

// An mcpCall is a POST to an MCP endpoint, whose message has been read.
type mcpCall struct {
	*call
	body    []byte
	message *mcp.Message
	arrived time.Time
}

// serveMCP serves a request for the path of an mcp line.
func (c *call) serveMCP(endpoint rules.Verdict) {
	switch c.r.Method {
	case http.MethodPost:
		c.serveMessage(endpoint)
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodDelete:
		if c.r.ContentLength != 0 { // a server might take it for a message
			c.stop(core.Failure(http.StatusBadRequest, "at an MCP endpoint, only a POST may have a body"))
			return
		}
		c.forwardPassed()
	default:
		c.w.Header().Set("Allow", "GET, HEAD, OPTIONS, POST, DELETE")
		c.stop(core.Failure(http.StatusMethodNotAllowed, "an MCP endpoint takes no such method"))
	}
}

func (c *call) serveMessage(endpoint rules.Verdict) {
	m := &mcpCall{call: c, arrived: time.Now()}
	release, failure := m.readBody()
	defer release()
	if failure != nil {
		m.message = mcp.Guess(m.readStart())
		m.refuse(failure, errors.New(failure.Message))
		return
	}
	m.rewindBody()
	var err error
	if m.message, err = mcp.Read(c.r.Header, m.body); err != nil {
		m.refuse(unreadable(err), err)
		return
	}

	verdict := endpoint.Held()
	switch m.message.Kind {
	case mcp.Cancellation:
		m.cancel()
		fallthrough // the upstream may be running the request
	case mcp.Harmless:
		c.forwardPassed()
		return
	case mcp.ToolCall:
		verdict = c.rules.MatchTool(endpoint, m.message.Tool)
	}
	c.record.Rule, c.record.Tool, c.answer = verdict.Rule(), m.message.Tool, m.answerWith
	switch verdict.Verb {
	case rules.Pass:
		c.forwardPassed()
	case rules.Hold:
		m.hold(verdict)
	default:
		m.notRun(refusal(verdict))
	}
}

func (m *mcpCall) readBody() (release func(), failure *core.Outcome) {
	size := m.r.ContentLength
	if size <= 0 || size > min(smallMessage, m.gate.BodyLimit()) {
		m.body, release, failure = held.ReadBody(m.gate, m.caller.ID, m.r)
		return release, failure
	}
	m.body = make([]byte, size)
	_, err := io.ReadFull(m.r.Body, m.body)
	if err != nil {
		failure = &core.Outcome{Status: http.StatusBadRequest, Message: "the body could not be read", Cause: err}
	}
	return func() {}, failure
}

// readStart returns the start of a body that readBody has refused for its declared length.
func (m *mcpCall) readStart() []byte {
	if m.r.ContentLength <= 0 { // its start has been read and dropped
		return nil
	}
	start, _ := io.ReadAll(io.LimitReader(m.r.Body, smallMessage))
	return start
}

// rewindBody lets the upstream, or a Caller that checks a signature, read the body as it was sent.
func (m *mcpCall) rewindBody() {
	m.r.Body, m.r.ContentLength, m.r.TransferEncoding = memoryBody{bytes.NewReader(m.body)}, int64(len(m.body)), nil
}

// unreadable keeps an error of package mcp out of the log, since it may quote a tool's arguments.
func unreadable(err error) *core.Outcome {
	return &core.Outcome{Status: http.StatusBadRequest, Message: err.Error(), Cause: errors.New("the MCP message is malformed or ambiguous")}
}

// refuse answers a message that could not be read. It gives the request's ID if it can, since
// some clients end their session on an error that has none.
func (m *mcpCall) refuse(failure *core.Outcome, reason error) {
	if m.message.Kind == mcp.ToolCall && !errors.Is(reason, mcp.ErrHeaderMismatch) {
		m.notRun(failure)
		return
	}
	m.record.add(failure)
	if m.message.Kind == mcp.Cancellation { // the client has given up all the same
		m.cancel()
	}
	wire.WriteJSON(m.w, failure.Status, m.message.Error(reason))
}

// hold forwards the message once it is approved.
func (m *mcpCall) hold(verdict rules.Verdict) {
	forms, err := m.message.Hold()
	if err != nil {
		m.notRun(unreadable(err))
		return
	}
	q, failure := m.heldRequest(verdict)
	if failure != nil {
		m.notRun(failure)
		return
	}
	q.Body, q.Summary, q.Hidden, q.Describe = forms.Pinned, forms.Summary, []string{mcp.HeaderSession}, nil
	outcome := m.decide(q.ForCore())
	if outcome.Kind != core.Run {
		m.notRun(outcome)
		return
	}
	m.record.add(outcome)
	m.forwardApproved(held.AsApproved(m.r, forms.Forwarded, outcome), q.Headers)
}

// notRun answers a request that the gate has not forwarded, in words that a model can act on.
func (m *mcpCall) notRun(outcome *core.Outcome) {
	m.record.add(outcome)
	text := outcome.Message
	switch outcome.Kind {
	case core.Challenge: // the client asked for one, with an Approval header
		held.Answer(m.w, outcome)
		return
	case core.Waiting:
		text = "it is waiting for approval. To go on waiting, or to run it once it is approved, call again with the same arguments."
	}
	if outcome.Link != "" {
		text += "\nGive the user this link to the review: " + outcome.Link
	}
	m.answerWith(m.w, &core.Outcome{Message: "This call has not run: " + text})
}

// answerWith uses status 200, since clients show a model no other, and some end their session on one.
func (m *mcpCall) answerWith(w http.ResponseWriter, outcome *core.Outcome) {
	wire.WriteJSON(w, http.StatusOK, m.message.Stopped(outcome.Message))
}
