package fetch

import (
	"context"
	"slices"
	"strings"
	"sync"
)

// lines puts each third party's tickets in order, for a client with a cookie jar.
// The first goes alone. If it needs a flow, the others follow one by one, so that
// its cookie can serve them; otherwise they go together.
type lines struct {
	mu     sync.Mutex
	byName map[string]*line
}

type line struct {
	mu       *sync.Mutex
	turns    []*Turn // the first one's has come
	oneByOne bool
}

// A Turn is one ticket's claim on what tickets share: a place in a line, and a person.
type Turn struct {
	// StillWanted, if set, is asked after a wait behind another ticket's flow.
	StillWanted func() bool

	line      *line // nil with no cookie jar
	come      chan struct{}
	attention semaphore // while it has the person's
}

// nameOf returns the same for the spellings of a location that share an init URL.
func nameOf(location string) string { return strings.TrimRight(location, "/") }

// Join returns the last place in a third party's line, for [Fetcher.Obtain].
// The caller leaves it afterwards.
func (f *Fetcher) Join(location string) *Turn {
	if f.HTTP.Jar == nil {
		return new(Turn)
	}
	f.lines.mu.Lock()
	defer f.lines.mu.Unlock()
	if f.lines.byName == nil {
		f.lines.byName = map[string]*line{}
	}
	l := f.lines.byName[nameOf(location)]
	if l == nil || len(l.turns) == 0 {
		l = &line{mu: &f.lines.mu}
		f.lines.byName[nameOf(location)] = l
	}
	t := &Turn{line: l, come: make(chan struct{})}
	if l.turns = append(l.turns, t); len(l.turns) == 1 {
		close(t.come)
	}
	return t
}

func (t *Turn) wait(ctx context.Context) error {
	if t.line != nil {
		select {
		case <-t.come:
			if ctx.Err() == nil && t.StillWanted != nil && t.line.hadFlow() && !t.StillWanted() {
				return ErrPromptWithheld
			}
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

func (l *line) hadFlow() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.oneByOne
}

// answered notes whether the ticket needed a flow.
func (t *Turn) answered(withFlow bool) {
	if t.line == nil {
		return
	}
	l := t.line
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.oneByOne = l.oneByOne || withFlow; !l.oneByOne && len(l.turns) > 0 {
		for _, other := range l.turns[1:] {
			close(other.come)
		}
		l.turns = nil
	}
}

func (t *Turn) takeAttention(ctx context.Context, person semaphore) (err error) {
	if t.attention == nil {
		if err = person.acquire(ctx); err == nil {
			t.attention = person
		}
	}
	return err
}

// Leave gives up what the turn still holds.
func (t *Turn) Leave() {
	if t.attention != nil {
		t.attention.release()
		t.attention = nil
	}
	if t.line == nil {
		return
	}
	l := t.line
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.Index(l.turns, t); i >= 0 {
		if l.turns = slices.Delete(l.turns, i, i+1); i == 0 && len(l.turns) > 0 {
			close(l.turns[0].come)
		}
	}
}
