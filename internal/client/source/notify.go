package source

import (
	"context"
	"fmt"
	"time"

	"github.com/macfly-go/tp/internal/client/exchange"
	"github.com/macfly-go/tp/internal/safetext"
)

// callbackGrace is how long a call that fetched a discharge waits for OnRefresh, so that a program that
// exits right afterwards has usually saved its header.
const callbackGrace = 50 * time.Millisecond

// A notifier passes new headers to OnRefresh, in order, on a goroutine that holds
// no lock. A callback that falls behind gets only the latest. Source.mu guards it.
type notifier struct {
	onRefresh *func(string)
	unsent    *Header
	idle      chan struct{} // nil, or closed when the goroutine ends
	busySince time.Time
}

// notify sends the current header. The caller holds mu.
func (s *Source) notify() {
	if *s.onRefresh == nil {
		return
	}
	s.unsent = s.current.header
	if s.idle == nil {
		s.idle, s.busySince = make(chan struct{}), time.Now()
		go s.deliver(*s.onRefresh)
	}
}

// notifyAfterReset sends the new header if OnRefresh is still busy with an old one, so that the old one is
// not the last to be saved. The caller holds mu.
func (s *Source) notifyAfterReset() {
	if s.idle != nil {
		s.unsent = s.current.header
	}
}

// deliver sends one header. If another is waiting, it starts a new goroutine for that.
func (s *Source) deliver(onRefresh func(string)) {
	s.mu.Lock()
	header := s.unsent
	s.unsent = nil
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.unsent != nil {
			go s.deliver(onRefresh)
			return
		}
		close(s.idle)
		s.idle = nil
	}()
	if err := s.client.CatchPanic(new(exchange.Exchange), func() error {
		onRefresh(header.Held)
		return nil
	}); err != nil {
		secrets := make([]string, len(header.tokens.Tokens))
		for i, t := range header.tokens.Tokens {
			secrets[i] = t.Text
		}
		s.keepPanic(fmt.Errorf("tp: OnRefresh: %w", safetext.Error(err, secrets...)))
	}
}

// awaitCallback waits for OnRefresh, for callbackGrace at most. The caller holds mu, which is released
// meanwhile.
func (s *Source) awaitCallback(ctx context.Context) {
	idle, left := s.idle, callbackGrace-time.Since(s.busySince)
	if idle == nil || left <= 0 {
		return
	}
	s.mu.Unlock()
	defer s.mu.Lock()
	select {
	case <-idle:
	case <-time.After(left):
	case <-ctx.Done():
	}
}
