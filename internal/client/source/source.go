// Package source implements tp.TokenSource. Package renew decides when to request a discharge. This
// package runs those requests, and makes callers wait for them.
package source

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/macfly-go/tp/internal/client/exchange"
	"github.com/macfly-go/tp/internal/client/fetch"
	"github.com/macfly-go/tp/internal/client/renew"
	"github.com/macfly-go/tp/internal/token"
)

// ErrTokenExpired means that no discharge can help.
var ErrTokenExpired = errors.New("the permission token has expired")

// A Source is the engine of a tp.TokenSource.
type Source struct {
	client *fetch.Client
	fresh  atomic.Pointer[freshHeader]

	mu       sync.Mutex
	current  *headerState
	changed  chan struct{} // closed and replaced when a run ends, and on Reset
	panicked error         // from the user's code, and not yet given to a caller
	notifier
}

// A Header is the tokens at one moment. It is never changed.
type Header struct {
	Held, Sent string // as Source.Header returns it, and as a request carries it
	tokens     token.Header
}

// A freshHeader can be returned without any further check until the given time.
type freshHeader struct {
	*Header
	until time.Time
}

// A headerState is the state for one header given to New or Reset.
type headerState struct {
	header      *Header
	fetcher     *fetch.Fetcher
	tickets     []*ticket
	permissions []permission
	expires     time.Time // when the last permission token does
}

// A permission is a permission token, and what it needs.
type permission struct {
	token.Token
	tickets   []*ticket
	unfetched []token.Token // the header's discharges for ignored third parties
}

// A ticket is the state of one third-party caveat.
type ticket struct {
	location string
	state    renew.State
	exchange exchange.Exchange // owned by the run, while there is one
	run      *run
	latest   token.Token // the discharge that came last
	err      error       // of the last run that failed

	awaitedSince time.Time // when callers began to wait for its flow
}

// mayBeAnswered reports whether a person may be answering a flow that nobody is polling.
func (t *ticket) mayBeAnswered() bool {
	return t.run == nil && t.exchange.Open() && !t.exchange.Unshown()
}

// New returns a source that starts from the header. It reads *onRefresh on each use.
func New(c *fetch.Client, tokenHeader string, onRefresh *func(string)) (*Source, error) {
	h, err := newHeaderState(c, tokenHeader)
	if err != nil {
		return nil, err
	}
	return &Source{client: c, current: h, changed: make(chan struct{}), notifier: notifier{onRefresh: onRefresh}}, nil
}

func newHeaderState(c *fetch.Client, text string) (*headerState, error) {
	tokens, err := c.Read(text)
	if err != nil {
		return nil, err
	}
	h := &headerState{header: newHeader(tokens, text), fetcher: c.NewFetcher(), expires: token.Never}
	h.fetcher.FinishInits = true
	byTicket := map[string]*ticket{}
	for _, n := range c.Needs(tokens) {
		var saved []renew.Window
		for _, d := range n.Discharges {
			saved = append(saved, renew.Window{NotBefore: d.NotBefore, NotAfter: d.NotAfter})
		}
		t := &ticket{
			location: n.Location,
			state:    renew.New(n.Until, wallClock(), saved, rand.Float64()),
			exchange: exchange.Exchange{Location: n.Location, Ticket: n.Ticket},
		}
		h.tickets, byTicket[string(n.Ticket)] = append(h.tickets, t), t
	}
	permissions, discharges := tokens.Classify(c.FirstParty)
	for _, p := range permissions {
		needs := permission{Token: p}
		for _, caveat := range p.ThirdParties {
			if t := byTicket[string(caveat.Ticket)]; t != nil {
				needs.tickets = append(needs.tickets, t)
			} else {
				needs.unfetched = append(needs.unfetched, token.Longest(discharges[string(caveat.Ticket)]))
			}
		}
		h.permissions = append(h.permissions, needs)
	}
	if len(permissions) > 0 {
		h.expires = token.Longest(permissions).NotAfter
	}
	return h, nil
}

func newHeader(tokens token.Header, text string) *Header {
	h := &Header{tokens: tokens}
	h.Held, h.Sent = tokens.Forms(text)
	return h
}

// wallClock drops the monotonic reading, which stands still while a laptop sleeps.
func wallClock() time.Time { return time.Now().Round(0) }

// Reset starts again from a header, and withdraws the flows of the previous one.
func (s *Source) Reset(tokenHeader string) error {
	next, err := newHeaderState(s.client, tokenHeader)
	if err != nil {
		return err
	}
	s.mu.Lock()
	old := s.current
	s.current = next
	s.wakeCallers()
	s.notifyAfterReset()
	var endings []<-chan struct{}
	for _, t := range old.tickets {
		if t.run != nil { // it withdraws its flow as it ends
			t.run.cancel()
			endings = append(endings, t.run.exited)
		} else if t.exchange.Open() {
			done := make(chan struct{})
			endings = append(endings, done)
			go func() {
				defer close(done)
				s.withdraw(context.Background(), &t.exchange)
			}()
		}
	}
	s.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.Background(), exchange.WithdrawTime)
	defer cancel()
	for _, done := range endings {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
	return nil
}

// wakeCallers makes every waiting caller check the state again. The caller holds mu.
func (s *Source) wakeCallers() {
	s.fresh.Store(nil)
	close(s.changed)
	s.changed = make(chan struct{})
}

// complete reports whether some permission token has all its discharges.
func (h *headerState) complete(now time.Time) bool {
	return slices.ContainsFunc(h.permissions, func(p permission) bool { return !p.Expired(now) && !p.lacks(now) })
}

// lacks reports whether a discharge for p is missing, or has expired.
func (p permission) lacks(now time.Time) bool {
	return slices.ContainsFunc(p.tickets, func(t *ticket) bool { return !t.state.Usable(now) }) ||
		slices.ContainsFunc(p.unfetched, func(d token.Token) bool { return d.Expired(now) })
}

// ticketsToRequest returns the tickets of the tokens that could be completed now, and the errors that
// block the other tokens. If one of a token's tickets failed last time, only that one is requested until
// it succeeds, so that nobody is prompted for a token that cannot be completed.
//
// Tickets with an open flow come first, so that they keep their place in the queue.
func (h *headerState) ticketsToRequest(now time.Time) (tickets []*ticket, errs []error) {
	blocked := func(t *ticket) bool { return t.state.Blocked(now) }
	failing := func(t *ticket) bool { return t.state.Failing(now) }
	wanted := map[*ticket]bool{}
	for _, p := range h.permissions {
		if !p.Expired(now) && !slices.ContainsFunc(p.tickets, blocked) {
			anyFailing := slices.ContainsFunc(p.tickets, failing)
			for _, t := range p.tickets {
				wanted[t] = wanted[t] || !anyFailing || failing(t) || t.mayBeAnswered()
			}
		}
	}
	var others []*ticket
	for _, t := range h.tickets {
		switch {
		case blocked(t) && !now.After(t.state.NeededUntil):
			errs = append(errs, t.err)
		case wanted[t] && !t.state.LeftAt.IsZero():
			tickets = append(tickets, t)
		case wanted[t]:
			others = append(others, t)
		}
	}
	return append(tickets, others...), errs
}
