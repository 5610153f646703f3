package proxy

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/internal/held"
	"github.com/macfly-go/tp/gate/proxy/internal/mcp"
	"github.com/macfly-go/tp/gate/proxy/internal/mcp/cancellation"
)

// decide has the gate decide on the request, unless the client cancels it first.
func (m *mcpCall) decide(request *core.Request) *core.Outcome {
	cancellable, err := m.cancellable()
	if err != nil {
		return core.InternalError(err)
	}
	wait := cancellable.Begin(m.r.Context())
	request.MaxWait = max(maxMCPWait-time.Since(m.arrived), time.Millisecond)
	request.Reauthenticate = func() (*caveats.Requester, *core.Outcome) {
		if err := wait.Check(); err != nil {
			return nil, interrupted(err) // which keeps the approval for the next try
		}
		m.rewindBody()
		return m.authenticate()
	}
	outcome := held.Decide(wait.Context(), m.w, m.gate, request)

	// A cancellation may also come while the approval is being spent.
	if err := wait.End(); err != nil && (outcome.Kind == core.Run || errors.Is(outcome.Cause, core.ErrCallerLeft)) {
		stopped := interrupted(err)
		stopped.ApprovalID = outcome.ApprovalID
		return stopped
	}
	return outcome
}

// interrupted returns the outcome of a wait that was cancelled, or could not be watched.
func interrupted(cause error) *core.Outcome {
	const callAgain = "to go on, call again with the same arguments"
	if errors.Is(cause, cancellation.ErrCancelled) || errors.Is(cause, context.Canceled) {
		return &core.Outcome{Status: http.StatusServiceUnavailable, Message: "it was cancelled; " + callAgain, Cause: core.ErrCallerLeft}
	}
	return &core.Outcome{Status: http.StatusServiceUnavailable, Message: "the gate's store is unavailable; " + callAgain, Cause: cause}
}

// cancel stops the waiting request that a cancellation names.
func (m *mcpCall) cancel() {
	cancellable, err := m.cancellable()
	if err == nil {
		err = cancellable.Cancel(m.r.Context())
	}
	if err != nil {
		m.record.add(core.InternalError(fmt.Errorf("a cancellation could not be recorded: %w", err)))
	}
}

// cancellable returns the request that the message is, or cancels. The parts of its name are a stored format.
func (m *mcpCall) cancellable() (*cancellation.Request, error) {
	return cancellation.For(m.gate.Store(), m.gate.Keys(), m.gate.Location, m.r.URL.Path, m.caller.ID, m.r.Header.Get(mcp.HeaderSession), m.message.RequestID)
}
