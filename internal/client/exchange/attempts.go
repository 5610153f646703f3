package exchange

import (
	"context"
	"errors"
	"net"
	"net/http/httptrace"
	"sync"
	"time"
)

const (
	// maxDeliveries is how often one request may reach a server that drops it.
	maxDeliveries = 3
	// maxRepeats is above the size of any usual pool of connections to one host.
	maxRepeats = 256
	// A held poll that fails within minCut was rejected outright, and not cut by a timeout.
	minCut = 100 * time.Millisecond
)

var errCut = errors.New("the connection was closed during a held poll")

// attempts limits how often one request is sent again on another connection. It uses httptrace, so it
// works under any wrapper of the transport.
//
// A pooled connection that dies before any answer is probably stale, so the request is repeated, mostly by
// net/http itself. But a handler that acts and then crashes looks the same, and so does a proxy that cuts
// a held poll. Neither should get the request once for each connection in the pool.
type attempts struct {
	endHeld context.CancelCauseFunc // nil unless the request is a held poll

	mu         sync.Mutex
	unanswered int // deliveries since the last answer
	sentAt     time.Time
	reused     bool // the last connection came from the pool
	answered   bool // some response arrived, if only a redirect
	cut        bool // the connection was closed during a held poll
	repeats    int
}

// watchAttempts returns the context for one request. The caller ends ctx.
func watchAttempts(ctx context.Context, held bool) (context.Context, *attempts) {
	a := new(attempts)
	if held {
		ctx, a.endHeld = context.WithCancelCause(ctx)
	}
	trace := &httptrace.ClientTrace{GetConn: a.getConn, GotConn: a.gotConn, GotFirstResponseByte: a.gotAnswer}
	return httptrace.WithClientTrace(ctx, trace), a
}

func (a *attempts) getConn(string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.endHeld != nil && a.unanswered > 0 && time.Since(a.sentAt) >= minCut {
		a.cut = true
		a.endHeld(errCut)
	}
}

func (a *attempts) gotConn(info httptrace.GotConnInfo) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.reused = info.Reused
	// Close an idle connection before it is used in two cases. After a cut, net/http might write to it
	// before it notices that the context has ended. And the last delivery is saved for a new connection,
	// since the remaining idle ones are even older than those that failed.
	if info.WasIdle && (a.cut || a.unanswered >= maxDeliveries-1) {
		_ = info.Conn.Close()
		return
	}
	a.unanswered++
	a.sentAt = time.Now()
}

func (a *attempts) gotAnswer() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.unanswered, a.answered = 0, true
}

// mayRepeat reports whether err is from a stale connection that net/http did not retry itself. That
// happens with HTTP/2, or when a wrapper hides the request's GetBody.
func (a *attempts) mayRepeat(err error) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if slow, ok := errors.AsType[net.Error](err); ok && slow.Timeout() || errors.As(err, new(streamError)) {
		return false
	}
	stale := a.reused && !a.answered && a.unanswered < maxDeliveries && a.repeats < maxRepeats
	a.reused = false
	a.repeats++
	return stale
}

// A streamError has the same fields as HTTP/2's unexported stream error, so that errors.As can find one.
// Only a live server resets a stream.
type streamError struct {
	StreamID, Code uint32
	Cause          error
}

func (streamError) Error() string { return "stream error" }
