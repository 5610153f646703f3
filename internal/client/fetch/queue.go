package fetch

import (
	"context"
	"slices"
	"strings"
	"sync"
)

// queues puts each third party's tickets in order, for a client with a cookie jar.
// The first goes alone. If it needs a flow, the others follow one by one, so that
// its cookie can serve them; otherwise they go together.
type queues struct {
	mu           sync.Mutex
	byThirdParty map[string]*queue
}

type queue struct {
	mu       *sync.Mutex
	turns    []*Turn // the first one's has come
	oneByOne bool
}

// A Turn is one ticket's claim on what tickets share: a place in a line, and a person.
type Turn struct {
	// StillWanted, if set, is asked after a wait behind another ticket's flow.
	StillWanted func() bool

	queue      *queue // nil with no cookie jar
	ready      chan struct{}
	promptSlot semaphore // while it has the person's
}

// thirdPartyKey returns the same for the spellings of a location that share an init URL.
func thirdPartyKey(location string) string { return strings.TrimRight(location, "/") }

// Enqueue returns the last place in a third party's line, for [Fetcher.Obtain].
// The caller leaves it afterwards.
func (f *Fetcher) Enqueue(location string) *Turn {
	if f.HTTP.Jar == nil {
		return new(Turn)
	}
	f.queues.mu.Lock()
	defer f.queues.mu.Unlock()
	if f.queues.byThirdParty == nil {
		f.queues.byThirdParty = map[string]*queue{}
	}
	q := f.queues.byThirdParty[thirdPartyKey(location)]
	if q == nil || len(q.turns) == 0 {
		q = &queue{mu: &f.queues.mu}
		f.queues.byThirdParty[thirdPartyKey(location)] = q
	}
	t := &Turn{queue: q, ready: make(chan struct{})}
	if q.turns = append(q.turns, t); len(q.turns) == 1 {
		close(t.ready)
	}
	return t
}

func (t *Turn) wait(ctx context.Context) error {
	if t.queue != nil {
		select {
		case <-t.ready:
			if ctx.Err() == nil && t.StillWanted != nil && t.queue.hadFlow() && !t.StillWanted() {
				return ErrPromptSkipped
			}
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

func (q *queue) hadFlow() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.oneByOne
}

// answered notes whether the ticket needed a flow.
func (t *Turn) answered(withFlow bool) {
	if t.queue == nil {
		return
	}
	q := t.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.oneByOne = q.oneByOne || withFlow; !q.oneByOne && len(q.turns) > 0 {
		for _, other := range q.turns[1:] {
			close(other.ready)
		}
		q.turns = nil
	}
}

func (t *Turn) acquirePrompt(ctx context.Context, prompts semaphore) (err error) {
	if t.promptSlot == nil {
		if err = prompts.acquire(ctx); err == nil {
			t.promptSlot = prompts
		}
	}
	return err
}

// Leave gives up what the turn still holds.
func (t *Turn) Leave() {
	if t.promptSlot != nil {
		t.promptSlot.release()
		t.promptSlot = nil
	}
	if t.queue == nil {
		return
	}
	q := t.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if i := slices.Index(q.turns, t); i >= 0 {
		if q.turns = slices.Delete(q.turns, i, i+1); i == 0 && len(q.turns) > 0 {
			close(q.turns[0].ready)
		}
	}
}
