package adapter_test

import (
	"context"
	"errors"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// eachKind runs a test on a store that has notes, and on the two kinds that have not.
func eachKind(t *testing.T, test func(*testing.T, *tp.TP)) {
	EachStore(t, test)
	Subtest(t, "atomic", func(t *testing.T, _ *Network) {
		server := NewTP()
		server.Store = struct{ tp.AtomicStore }{server.Store.(tp.AtomicStore)}
		test(t, server)
	})
}

func expectNote(t *testing.T, server *tp.TP, f OpenFlow, wantNote string, want tp.EventKind) {
	t.Helper()
	note, outcome, err := server.Note(t.Context(), f.User)
	Equal(t, "note, outcome and error", []any{string(note), outcome, err}, []any{wantNote, want, nil})
}

func TestNotes(t *testing.T) {
	eachKind(t, func(t *testing.T, server *tp.TP) {
		for _, outcome := range []tp.EventKind{tp.EventApproved, tp.EventRefused, tp.EventWithdrawn} {
			f := StartFlow(server)
			swap := func(old, next string, outcome tp.EventKind) error {
				return server.SwapNote(t.Context(), f.User, tp.NoteChange{Old: []byte(old), New: []byte(next), Outcome: outcome})
			}
			expectNote(t, server, f, "", "")
			NoError(t, swap("", "one", ""))
			ErrorIs(t, swap("", "two", ""), tp.ErrNoteChanged)
			ErrorIs(t, swap("", "two", outcome), tp.ErrNoteChanged)
			ErrorIs(t, swap("stale", "two", outcome), tp.ErrNoteChanged)
			ErrorHas(t, swap("one", "two", tp.EventVisited), "cannot have the outcome")
			ErrorHas(t, swap("one", string(make([]byte, 64<<10+1)), ""), "limit")
			expectNote(t, server, f, "one", "")
			Equal(t, "status", CallPoll(server, f.Poll).Code, 202)

			NoError(t, swap("one", "two", outcome))
			ErrorIs(t, swap("two", "three", ""), tp.ErrAlreadyDecided)
			expectNote(t, server, f, "two", outcome)
			w := CallPoll(server, f.Poll)
			Lacks(t, w.Body.String(), `"note"`, `"withdrawn"`)
			Equal(t, "approved", AnswerOf(w).Discharge != "", outcome == tp.EventApproved)
			expectNote(t, server, f, "two", outcome)
			Equal(t, "a poll with the user secret", CallPoll(server, f.User, "Idempotency-Key", "k").Code, 404)

			time.Sleep(time.Minute)
			_, _, err := server.Note(t.Context(), f.User)
			ErrorIs(t, err, tp.ErrNotFound)
			Lacks(t, err.Error(), f.User)
		}
	})
}

func TestRacingNotesLoseNothing(t *testing.T) {
	eachKind(t, func(t *testing.T, server *tp.TP) {
		f := StartFlow(server)
		var wg sync.WaitGroup
		for range 30 {
			wg.Go(func() {
				for err := tp.ErrNoteChanged; errors.Is(err, tp.ErrNoteChanged); {
					note, _, _ := server.Note(t.Context(), f.User)
					err = server.SwapNote(t.Context(), f.User, tp.NoteChange{Old: note, New: []byte(string(note) + "x")})
				}
			})
		}
		wg.Wait()
		expectNote(t, server, f, strings.Repeat("x", 30), "")
	})
}

func TestWithdrawalKeepsTheLastNote(t *testing.T) {
	eachKind(t, func(t *testing.T, server *tp.TP) {
		for range 200 {
			f := StartFlow(server)
			var wg sync.WaitGroup
			stored := []byte("x")
			NoError(t, server.SwapNote(t.Context(), f.User, tp.NoteChange{New: stored}))
			wg.Go(func() {
				for len(stored) < 20 && server.SwapNote(t.Context(), f.User, tp.NoteChange{Old: stored, New: append(stored, 'x')}) == nil {
					stored = append(stored, 'x')
					runtime.Gosched()
				}
			})
			runtime.Gosched()
			Equal(t, "status", Call(http.HandlerFunc(server.HandlePollRequest), "DELETE", tp.PollPathPrefix+f.Poll, "").Code, 204)
			wg.Wait()
			expectNote(t, server, f, string(stored), tp.EventWithdrawn)
		}
	})
}

// A lostAnswer is a store whose first swap takes effect, and reports an outage.
type lostAnswer struct {
	*tp.MemoryStore
	lost bool
}

func (s *lostAnswer) SwapByUserSecret(ctx context.Context, secret string, note []byte, data *tp.StoreData, lifetime time.Duration) error {
	if err := s.MemoryStore.SwapByUserSecret(ctx, secret, note, data, lifetime); err != nil || s.lost {
		return err
	}
	s.lost = true
	return tp.ErrStoreUnavailable
}

func TestCallerLearnsThatItsOwnDecisionStands(t *testing.T) {
	server := NewTP()
	server.Store = &lostAnswer{MemoryStore: server.Store.(*tp.MemoryStore)}
	f, mine := StartFlow(server), tp.NoteChange{New: []byte("mine"), Outcome: tp.EventApproved}
	ErrorIs(t, server.SwapNote(t.Context(), f.User, mine), tp.ErrStoreUnavailable)
	CallPoll(server, f.Poll)
	ErrorIs(t, server.SwapNote(t.Context(), f.User, mine), tp.ErrAlreadyDecided)
	expectNote(t, server, f, "mine", tp.EventApproved)
}

// Bodies in these forms are in users' stores.
func TestStoredResults(t *testing.T) {
	for body, want := range map[string]struct {
		public, note string
		outcome      tp.EventKind
	}{
		`{"discharge":"fm2_x"}`:                            {`{"discharge":"fm2_x"}`, "", tp.EventApproved},
		`{"discharge":"fm2_x","note":"bm90ZQ=="}`:          {`{"discharge":"fm2_x"}`, "note", tp.EventApproved},
		`{"error":"w","note":"bm90ZQ==","withdrawn":true}`: {`{"error":"w"}`, "note", tp.EventWithdrawn},
		`{"error":"no","discharge":"fm2_x","own":1}`:       {`{"error":"no","discharge":"fm2_x","own":1}`, "", tp.EventRefused},
		`not JSON`: {`not JSON`, "", tp.EventRefused},
	} {
		server := NewTP()
		f := StartFlow(server)
		NoError(t, server.Store.UpdateByUserSecret(t.Context(), f.User, &tp.StoreData{ResponseStatus: 200, ResponseBody: []byte(body)}))
		expectNote(t, server, f, want.note, want.outcome)
		Equal(t, "answer", CallPoll(server, f.Poll).Body.String(), want.public)
	}
}
