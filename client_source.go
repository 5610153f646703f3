package tp

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/macfly-go/tp/internal/token"
)

const (
	minDoubtPause = 30 * time.Second
	maxDoubtPause = 15 * time.Minute
)

// A TokenSource keeps one principal's header usable. It is safe for concurrent
// use. It works only in response to calls, so it needs no closing.
type TokenSource struct {
	// OnRefresh, if set, is called with each new header, so that it can be saved.
	// Calls come one at a time and in order, and must not wait for the source.
	// Set it before the first use.
	OnRefresh func(header string)

	fetcher   *fetcher
	expires   time.Time // when the last permission token does
	notifying semaphore
	notified  *token.Header

	fresh atomic.Pointer[freshHeader]

	mu         sync.Mutex
	header     *token.Header // replaced, never changed; a pointer, so that printing a source shows no token
	leases     []*lease
	nextDoubt  time.Time
	doubtPause time.Duration
}

// A freshHeader can be served until a time, with nothing else to do.
type freshHeader struct {
	text  string
	until time.Time
}

// TokenSource returns a source that starts from the header. It makes no request.
func (c *Client) TokenSource(tokenHeader string) (*TokenSource, error) {
	b, err := c.newBatch(tokenHeader)
	if err != nil {
		return nil, err
	}
	s := &TokenSource{fetcher: c.newFetcher(), expires: token.Never, notifying: make(semaphore, 1), header: &b.header}
	if permissions, _ := b.header.Classify(c.firstParty); len(permissions) > 0 {
		s.expires = token.Longest(permissions).NotAfter
	}
	for _, n := range c.needs(b.header) {
		s.leases = append(s.leases, newLease(n, time.Now()))
	}
	return s, nil
}

// Header returns the header with live discharges. While they are fresh it does
// no I/O and allocates nothing.
//
// A call in the last third of a discharge's life, or its last 15 minutes if that
// is less, returns at once and starts a refresh that prompts nobody. Only for a
// discharge that is missing or has expired does a call wait, and perhaps prompt.
// Callers share that fetch, which ends when the last of them gives up. After two
// failures in a row, calls repeat the error during a pause of up to a minute.
//
// After a failed fetch, the header beside the error has what was obtained. If
// every permission token has expired, the error is [ErrTokenExpired].
func (s *TokenSource) Header(ctx context.Context) (string, error) {
	if fresh := s.fresh.Load(); fresh != nil && time.Now().Before(fresh.until) {
		return fresh.text, nil
	}
	// One discharge can expire during the wait for another, so there is a second
	// round; a third could go on prompting for ever.
	for rounds := 0; ; {
		header, renewals, err := s.review(ctx, rounds < 2)
		if len(renewals) == 0 {
			return header, err
		}
		if err := s.wait(ctx, renewals); err != nil {
			return s.current().String(), err
		}
		if !slices.ContainsFunc(renewals, func(r *renewal) bool { return !r.obtained }) {
			rounds++
		}
	}
}

// review starts the renewals that are due. It returns the header, or else the
// renewals that the caller has joined and must wait for.
func (s *TokenSource) review(ctx context.Context, mayWait bool) (header string, joined []*renewal, err error) {
	if s.fetcher == nil {
		return "", nil, errZeroTokenSource
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if now.After(s.expires) {
		return "", nil, fmt.Errorf("tp: %w, at %s", ErrTokenExpired, s.expires.UTC().Format(time.RFC3339))
	}
	until := s.expires
	var lacking []*lease
	for _, l := range s.leases {
		switch {
		case now.After(l.neededUntil):
		case l.usable(now):
			until = token.Earliest(until, s.renewIfDue(ctx, l, now))
		case l.renewal == nil && l.err != nil && now.Before(l.renewAt):
			err = errors.Join(err, l.err)
		default:
			lacking = append(lacking, l)
		}
	}
	switch {
	case len(lacking) == 0 && err == nil:
		fresh := &freshHeader{s.header.String(), until}
		s.fresh.Store(fresh)
		return fresh.text, nil, nil
	case len(lacking) == 0 || !mayWait:
		return s.header.String(), nil, err
	case ctx.Err() != nil:
		return s.header.String(), nil, fmt.Errorf("tp: waiting for a discharge: %w", ctx.Err())
	}
	for _, l := range lacking {
		joined = append(joined, s.join(ctx, l))
	}
	return "", joined, nil
}

func (s *TokenSource) current() *token.Header {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.header
}

var errZeroTokenSource = errors.New("tp: the TokenSource was not made by Client.TokenSource")

// renewIfDue starts a usable lease's early renewal if it is time, and returns
// when the lease next needs a look.
func (s *TokenSource) renewIfDue(ctx context.Context, l *lease, now time.Time) time.Time {
	if l.renewal == nil && now.Before(l.renewAt) {
		return l.renewAt
	}
	if l.renewal == nil {
		s.renew(ctx, l)
	}
	return l.usableUntil
}

// doubt joins the renewals that answer a first party's wish for a new discharge
// in a header. Other callers still get that header meanwhile. Until trust is
// called, it starts renewals ever more rarely: they are evidently not the cure.
func (s *TokenSource) doubt(ctx context.Context, header string) (joined []*renewal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if header != s.header.String() {
		return nil
	}
	needed := slices.DeleteFunc(slices.Clone(s.leases), func(l *lease) bool { return now.After(l.neededUntil) })
	due := func(l *lease) bool { return !now.Before(l.renewAt) }
	suspect := func(l *lease) bool { return l.renewal != nil && l.renewal.urgent }
	if !now.Before(s.nextDoubt) {
		s.doubtPause = min(max(2*s.doubtPause, minDoubtPause), maxDoubtPause)
		s.nextDoubt = now.Add(s.doubtPause)
		// If some discharges are near their end, it is one of those.
		anyDue := slices.ContainsFunc(needed, due)
		suspect = func(l *lease) bool { return !anyDue || due(l) }
	}
	for _, l := range needed {
		if suspect(l) {
			joined = append(joined, s.join(ctx, l))
		}
	}
	return joined
}

// trust notes that a new discharge did cure a 401.
func (s *TokenSource) trust() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nextDoubt, s.doubtPause = time.Time{}, 0
}
