package hold_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func withdraw(server *tp.TP, secret string) int {
	return Call(server.Handler(nil, nil), "DELETE", tp.PollPathPrefix+secret, "").Code
}

func TestWithdrawal(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		var kinds Recorder[tp.EventKind]
		f, start := StartFlow(server), time.Now()
		for _, wrong := range []string{f.User, "unknown", ""} {
			Equal(t, "a wrong secret", withdraw(server, wrong), 404)
		}
		NoError(t, server.SwapNote(t.Context(), f.User, tp.NoteChange{New: []byte("note")}))
		server.OnEvent = func(_ context.Context, e tp.Event) { kinds.Add(e.Kind) }
		Equal(t, "statuses", []int{withdraw(server, f.Poll), withdraw(server, f.Poll)}, []int{204, 204})
		Equal(t, "events", kinds.All(), []tp.EventKind{tp.EventWithdrawn})
		ErrorIs(t, server.DischargeUserInteractive(t.Context(), f.User), tp.ErrAlreadyDecided)
		note, outcome, err := server.Note(t.Context(), f.User)
		Equal(t, "what the page sees", []any{string(note), outcome, err}, []any{"note", tp.EventWithdrawn, nil})
		Equal(t, "answer", CallPoll(server, f.Poll).Body.String(), `{"error":"the request was withdrawn"}`)
		Equal(t, "after collection", withdraw(server, f.Poll), 204)

		f = StartFlow(server)
		time.AfterFunc(time.Millisecond, func() { withdraw(server, f.Poll) })
		Equal(t, "a held poll", CallPoll(server, f.Poll, "Prefer", "wait=20").Code, 200)
		Equal(t, "its wait", time.Since(start), time.Millisecond)

		f = StartFlow(server)
		NoError(t, server.DischargePoll(t.Context(), f.Poll))
		Equal(t, "after an approval", withdraw(server, f.Poll), 204)
		NoError(t, Verify(Header(f.Token, AnswerOf(CallPoll(server, f.Poll)).Discharge)))
	})
}

func TestFlowsSayThatTheyCanBeWithdrawn(t *testing.T) {
	server, body := NewTP(), InitBody(Caveat(Key, Location))
	for _, start := range []func(http.ResponseWriter, *http.Request) string{server.RespondPoll, server.RespondUserInteractive} {
		Has(t, CallInit(server, body, func(w http.ResponseWriter, r *http.Request) { start(w, r) }).Body.String(), `"withdrawable":true`)
	}
	Lacks(t, CallInit(server, body, func(w http.ResponseWriter, r *http.Request) { server.RespondDischarge(w, r) }).Body.String(), "withdrawable")
}

// An impatientStore obeys its context, as a database's driver does.
type impatientStore struct{ tp.Store }

func (s impatientStore) UpdateByPollSecret(ctx context.Context, secret string, data *tp.StoreData) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return s.Store.UpdateByPollSecret(ctx, secret, data)
}

func TestWithdrawalOutlastsItsClient(t *testing.T) {
	server := NewTP()
	f := StartFlow(server)
	ctx, leave := context.WithCancel(t.Context())
	server.Store = impatientStore{server.Store}
	leave()
	server.HandlePollRequest(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, "DELETE", "/"+f.Poll, nil))
	ErrorIs(t, server.DischargePoll(t.Context(), f.Poll), tp.ErrAlreadyDecided)
}

// A restlessStore has a note that changes before each of the next so many swaps.
type restlessStore struct {
	*tp.MemoryStore
	changes int
}

func (s *restlessStore) SwapByPollSecret(ctx context.Context, secret string, note []byte, data *tp.StoreData, lifetime time.Duration) error {
	if s.changes--; s.changes >= 0 {
		return tp.ErrNoteChanged
	}
	return s.MemoryStore.SwapByPollSecret(ctx, secret, note, data, lifetime)
}

func TestWithdrawalDoesNotChaseANoteForEver(t *testing.T) {
	for changes, withdrawn := range map[int]bool{50: true, 1000: false} {
		server := NewTP()
		server.Store = &restlessStore{server.Store.(*tp.MemoryStore), changes}
		f := StartFlow(server)
		NoError(t, server.SwapNote(t.Context(), f.User, tp.NoteChange{New: []byte("note")}))
		Equal(t, "answered as withdrawn", withdraw(server, f.Poll) == 204, withdrawn)
		Equal(t, "decided", CallPoll(server, f.Poll).Code == 200, withdrawn)
	}
}
