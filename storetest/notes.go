package storetest

import (
	"bytes"
	"errors"
	"time"

	"github.com/macfly-go/tp"
)

// noteStore skips the subtest for a store that promises nothing about notes.
func (s *suite) noteStore() tp.NoteStore {
	store, ok := s.store.(tp.NoteStore)
	if !ok {
		s.Skip("the store is not a tp.NoteStore, so a TP keeps its notes atomic only among its own calls")
	}
	return store
}

func (s *suite) expectError(what string, err, want error) {
	s.Helper()
	if !errors.Is(err, want) {
		s.Fatalf("%s: %v, want %v", what, err, want)
	}
}

func (s *suite) notes() {
	ctx, store := s.Context(), s.noteStore()
	noted := func(note string) *tp.StoreData {
		return &tp.StoreData{Ticket: []byte("ticket"), ResponseBody: []byte(note)}
	}
	for i, none := range [][]byte{nil, {}, nil, {}} {
		const first = "\x00\xff first"
		f := s.insert(&tp.StoreData{Ticket: []byte("ticket")})
		swap, own, other := store.SwapByUserSecret, f.user, f.poll
		if i >= 2 {
			swap, own, other = store.SwapByPollSecret, f.poll, f.user
		}
		s.expectError("a swap from a note that the flow never had", swap(ctx, own, []byte("x"), noted("y"), 0), tp.ErrNoteChanged)
		s.expectError("a swap by the other secret", swap(ctx, other, none, noted("y"), 0), tp.ErrNotFound)
		s.must(swap(ctx, own, none, noted(first), 0))
		decided := &tp.StoreData{Ticket: []byte("ticket"), ResponseStatus: 200, ResponseBody: []byte("body")}
		for _, stale := range [][]byte{none, []byte(first[:3]), []byte(first + "\x00")} {
			s.expectError("a swap from a stale note", swap(ctx, own, stale, noted("y"), 0), tp.ErrNoteChanged)
			s.expectError("a decision from a stale note", swap(ctx, own, stale, decided, 0), tp.ErrNoteChanged)
		}
		s.expect(f, noted(first))
		if w := s.poll(f.poll, "", 0); w.Code != 202 || w.Body.Len() > 0 {
			s.Fatalf("a poll of a flow with a note got %d and %d bytes, want 202 and none", w.Code, w.Body.Len())
		}

		s.must(swap(ctx, own, []byte(first), noted(""), 0))
		hints, stop := store.Watch(ctx, f.poll)
		s.must(swap(ctx, own, none, decided, 0))
		select {
		case <-hints:
		case <-time.After(waitLimit):
			s.Error("a swap that decides the flow gave its watcher no hint")
		}
		stop()
		for _, note := range [][]byte{none, decided.ResponseBody} {
			s.expectError("a swap after the decision", swap(ctx, own, note, noted("y"), 0), tp.ErrAlreadyDecided)
		}
		s.expect(f, decided)
	}
}

func (s *suite) racingNotes() {
	s.noteStore()
	for range rounds / 4 {
		f := s.start()
		var errs [racers]error
		race(func(i int) {
			var note []byte // stale at first, for all but one
			for range racers {
				errs[i] = s.server.SwapNote(s.Context(), f.user, tp.NoteChange{Old: note, New: append(bytes.Clone(note), byte(i))})
				if !errors.Is(errs[i], tp.ErrNoteChanged) {
					return
				}
				note, _, _ = s.server.Note(s.Context(), f.user)
			}
		})
		note, _, err := s.server.Note(s.Context(), f.user)
		s.must(errors.Join(append(errs[:], err)...))
		for i := range byte(racers) {
			if bytes.Count(note, []byte{i}) != 1 {
				s.Fatalf("%d racers each added their number to a note, which is now %v", racers, note)
			}
		}
	}
}

func (s *suite) noteAfterCollection() {
	ctx, store, f := s.Context(), s.noteStore(), s.start()
	s.must(s.server.SwapNote(ctx, f.user, tp.NoteChange{New: []byte("first")}))
	s.must(s.server.SwapNote(ctx, f.user, tp.NoteChange{Old: []byte("first"), New: []byte("last"), Outcome: tp.EventApproved}))
	if w := s.poll(f.poll, "key", 0); w.Code != 200 {
		s.Fatalf("the poll got %d, want 200", w.Code)
	}
	if note, outcome, err := s.server.Note(ctx, f.user); string(note) != "last" || outcome != tp.EventApproved {
		s.Errorf("after collection, Note = %q, %q, %v; want the last note and the approval", note, outcome, err)
	}
	for _, wrong := range []string{f.poll, alter(f.user, len(f.user)-3), ""} {
		_, err := store.PeekByUserSecret(ctx, wrong)
		s.expectError("a peek with a wrong secret", err, tp.ErrNotFound)
	}
	s.expectError("a swap after collection", store.SwapByUserSecret(ctx, f.user, nil, &tp.StoreData{}, 0), tp.ErrAlreadyDecided)
}

func (s *suite) noteLifetime() {
	ctx, store := s.Context(), s.noteStore()
	swap := func(f flow, old string, status int, lifetime time.Duration) error {
		return store.SwapByUserSecret(ctx, f.user, []byte(old), &tp.StoreData{Ticket: []byte("t"), ResponseStatus: status, ResponseBody: []byte("note")}, lifetime)
	}
	prolonged, decided, shortened, untouched := s.start(), s.start(), s.start(), s.start()
	s.must(errors.Join(swap(prolonged, "", 0, longLifetime), swap(prolonged, "note", 0, 0), swap(decided, "", 200, time.Millisecond),
		swap(shortened, "", 0, longLifetime), swap(shortened, "note", 0, shortLifetime/2), swap(untouched, "", 0, 0)))
	s.expectError("a swap from a stale note", swap(untouched, "stale", 0, longLifetime), tp.ErrNoteChanged)
	isLive := func(f flow) bool {
		_, err := store.PeekByUserSecret(ctx, f.user)
		return !errors.Is(err, tp.ErrNotFound)
	}
	for started := time.Now(); isLive(untouched) || isLive(shortened); time.Sleep(shortLifetime / 20) {
		if time.Since(started) > shortLifetime+waitLimit/2 {
			s.Fatal("a flow whose lifetime was shortened, or left alone, outlived it")
		}
	}
	if !isLive(prolonged) || !isLive(decided) {
		s.Error("a flow that was prolonged, or decided, did not outlive the store's lifetime")
	}
}
