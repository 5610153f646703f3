package testkit

import (
	"context"
	"math"
	"testing"
	"time"

	"github.com/macfly-go/tp"
)

// EveryNoteStep is EveryStep, after the steps of a NoteStore.
func EveryNoteStep(ctx context.Context, store tp.NoteStore, user, poll string) []error {
	_, peek := store.PeekByUserSecret(ctx, user)
	noted := &tp.StoreData{Ticket: Decided.Ticket, ResponseBody: []byte("note")}
	byUser := store.SwapByUserSecret(ctx, user, nil, noted, time.Hour)
	byPoll := store.SwapByPollSecret(ctx, poll, noted.ResponseBody, noted, time.Hour)
	return append([]error{peek, byUser, byPoll}, EveryStep(ctx, store, user, poll)...)
}

// ExpectSwapLifetimes checks how long flows last after a swap, by asking a database
// whose store has the default lifetime.
func ExpectSwapLifetimes(t *testing.T, store tp.NoteStore, minutesLeft func(id string) int) {
	t.Helper()
	for _, c := range []struct {
		note     string
		status   int
		lifetime time.Duration
		minutes  int
		err      error
	}{
		{"", 0, 0, 15, nil},
		{"", 0, -time.Hour, 15, nil},
		{"", 0, time.Hour, 60, nil},
		{"", 0, 5 * time.Minute, 5, nil},
		{"", 0, math.MaxInt64, 153722867, nil},
		{"", 200, 0, 15, nil},
		{"", 200, time.Hour, 60, nil},
		{"", 200, time.Nanosecond, 1, nil},
		{"stale", 0, time.Hour, 15, tp.ErrNoteChanged},
		{"stale", 200, time.Hour, 15, tp.ErrNoteChanged},
	} {
		byUser, user, _ := Insert(t, store)
		byPoll, _, poll := Insert(t, store)
		note, data := []byte(c.note), &tp.StoreData{ResponseStatus: c.status}
		ErrorIs(t, store.SwapByUserSecret(t.Context(), user, note, data, c.lifetime), c.err)
		ErrorIs(t, store.SwapByPollSecret(t.Context(), poll, note, data, c.lifetime), c.err)
		if u, p := minutesLeft(byUser), minutesLeft(byPoll); u != c.minutes || p != c.minutes {
			t.Errorf("the swap %+v leaves %d minutes by the user secret, and %d by the poll secret", c, u, p)
		}
	}
}
