package testkit

import (
	"context"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp"
)

// Decided is the data of a flow that has been decided.
var Decided = &tp.StoreData{Ticket: []byte("ticket"), ResponseStatus: 200, ResponseBody: []byte("body")}

// Insert adds an undecided flow to a built-in store, and returns its id too.
func Insert(t testing.TB, store tp.Store) (id, user, poll string) {
	t.Helper()
	user, poll, err := store.Insert(t.Context(), &tp.StoreData{Ticket: Decided.Ticket})
	NoError(t, err)
	id, _, _ = strings.Cut(user, "-")
	return id, user, poll
}

// EveryStep tries each thing that can be done with a flow's secrets.
func EveryStep(ctx context.Context, store tp.AtomicStore, user, poll string) []error {
	_, getUser := store.GetByUserSecret(ctx, user)
	_, getPoll := store.GetByPollSecret(ctx, poll)
	updateUser, updatePoll := store.UpdateByUserSecret(ctx, user, Decided), store.UpdateByPollSecret(ctx, poll, Decided)
	_, _, collect := store.Collect(ctx, poll, "key")
	return []error{getUser, getPoll, updateUser, updatePoll, collect, store.DeleteByUserSecret(ctx, user), store.DeleteByPollSecret(ctx, poll)}
}

// ExpectHint fails the test unless a change to a flow wakes its watcher.
func ExpectHint(t testing.TB, store tp.AtomicStore, poll string, change func()) {
	t.Helper()
	hints, stop := store.Watch(t.Context(), poll)
	defer stop()
	change()
	select {
	case <-hints:
	case <-time.After(30 * time.Second):
		t.Error("the watcher was not woken")
	}
}

// Goroutines returns how many goroutines have text in their stacks.
func Goroutines(text string) (count int) {
	buf := make([]byte, 4<<20)
	for stack := range strings.SplitSeq(string(buf[:runtime.Stack(buf, true)]), "\n\n") {
		if strings.Contains(stack, text) {
			count++
		}
	}
	return count
}
