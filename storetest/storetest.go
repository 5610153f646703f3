// Package storetest checks that a [tp.Store] keeps its contract, and that a
// [tp.TP] which uses it decides each flow once and delivers each result once.
// The built-in stores pass it; run it on your own.
package storetest

import (
	"bytes"
	"crypto/rand"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp"
)

// A Factory returns a store that uses the munger, and whose flows last for lifetime.
// It registers any clean-up with t.Cleanup. The stores that it returns may
// share their flows, and must have room for 1,000.
type Factory func(t *testing.T, munger tp.UserSecretMunger, lifetime time.Duration) tp.Store

const (
	munger = tp.PrefixMunger("/user/")

	longLifetime  = 10 * time.Minute
	shortLifetime = 2 * time.Second
	// waitLimit bounds each wait for something that should come much sooner.
	waitLimit = 10 * time.Second
)

// Run runs the suite as subtests of t. It takes a few seconds, most of them
// spent waiting for flows to expire by the store's own clock. Its races are in one
// process, so it cannot tell a mutex from an atomic step in a database. Notes are
// checked only in a [tp.NoteStore].
func Run(t *testing.T, newStore Factory) {
	for _, c := range []struct {
		name     string
		lifetime time.Duration
		run      func(*suite)
	}{
		{"RoundTrip", longLifetime, (*suite).roundTrip},
		{"Secrets", longLifetime, (*suite).secrets},
		{"Copies", longLifetime, (*suite).copies},
		{"Delete", longLifetime, (*suite).deletion},
		{"Expiry", shortLifetime, (*suite).expiry},
		{"FinalDecision", longLifetime, (*suite).finalDecision},
		{"RacingDecisions", longLifetime, (*suite).racingDecisions},
		{"RacingCollectors", longLifetime, (*suite).racingCollectors},
		{"Redelivery", longLifetime, (*suite).redelivery},
		{"DecisionAroundWait", longLifetime, (*suite).decisionAroundWait},
		{"Notes", longLifetime, (*suite).notes},
		{"RacingNotes", longLifetime, (*suite).racingNotes},
		{"NoteAfterCollection", longLifetime, (*suite).noteAfterCollection},
		{"NoteLifetime", shortLifetime, (*suite).noteLifetime},
	} {
		t.Run(c.name, func(t *testing.T) { c.run(newSuite(t, newStore(t, munger, c.lifetime))) })
	}
}

func (s *suite) roundTrip() {
	for _, write := range s.accessors() {
		ticket := []byte("\x00\xff'\"\\" + rand.Text())
		f := s.insert(&tp.StoreData{Ticket: ticket})
		s.expect(f, &tp.StoreData{Ticket: ticket})

		decided := &tp.StoreData{Ticket: ticket, ResponseStatus: 200, ResponseBody: []byte("\x00\xfe body")}
		s.must(write.update(s.Context(), write.secret(f), decided))
		s.expect(f, decided)

		got, err := s.store.UserSecretFromRequest(httptest.NewRequest("GET", s.store.UserSecretToURL(f.user), nil))
		if err != nil || got != f.user {
			s.Errorf("the user secret does not come back from its URL (error: %v)", err)
		}
	}
}

func (s *suite) secrets() {
	seen := map[string]bool{}
	data := &tp.StoreData{Ticket: []byte("one ticket, many flows")}
	var f flow
	for range 100 {
		f = s.insert(data)
		for _, secret := range []string{f.user, f.poll} {
			if seen[secret] || len(secret) < 22 || url.PathEscape(secret) != secret {
				s.Fatal("a secret is repeated, is too short for 128 bits, or is not safe in a URL")
			}
			seen[secret] = true
		}
		if strings.Contains(f.user, f.poll) || strings.Contains(f.poll, f.user) {
			s.Fatal("one secret of a flow holds the other")
		}
	}
	for _, by := range s.accessors() {
		right := by.secret(f)
		wrong := []string{
			by.secret(flow{user: f.poll, poll: f.user}), "", "unknown", "\x00\xff%'*",
			right[:len(right)-1], right[:len(right)/2], right + "A", alter(right, 0), alter(right, len(right)-3),
		}
		for _, secret := range wrong {
			s.expectAbsent(by, secret)
		}
	}
	if w := s.poll(f.user, "", 0); w.Code != 404 {
		s.Errorf("a poll with the user secret got %d, want 404", w.Code)
	}
	s.expect(f, data)
}

// alter changes one character of a secret.
func alter(secret string, i int) string {
	if secret[i] == '3' {
		return secret[:i] + "4" + secret[i+1:]
	}
	return secret[:i] + "3" + secret[i+1:]
}

func (s *suite) copies() {
	overwrite := func(data *tp.StoreData) {
		clear(data.Ticket)
		clear(data.ResponseBody)
		data.ResponseStatus = 999
	}
	for _, by := range s.accessors() {
		given := &tp.StoreData{Ticket: []byte("ticket")}
		f := s.insert(given)
		overwrite(given)
		s.expect(f, &tp.StoreData{Ticket: []byte("ticket")})

		decided := func() *tp.StoreData {
			return &tp.StoreData{Ticket: []byte("ticket"), ResponseStatus: 200, ResponseBody: []byte("body")}
		}
		given = decided()
		s.must(by.update(s.Context(), by.secret(f), given))
		overwrite(given)
		s.expect(f, decided())

		returned, err := by.get(s.Context(), by.secret(f))
		s.must(err)
		overwrite(returned)
		s.expect(f, decided())

		if store, ok := s.store.(tp.AtomicStore); ok {
			for _, wantAgain := range []bool{false, true} {
				got, again, err := store.Collect(s.Context(), f.poll, "key")
				if err != nil || again != wantAgain || !equal(got, decided()) {
					s.Fatalf("Collect = %+v, %t, %v; want the decision and %t", got, again, err, wantAgain)
				}
				overwrite(got)
			}
		}
	}
}

func (s *suite) deletion() {
	for _, by := range s.accessors() {
		data := &tp.StoreData{Ticket: []byte("ticket")}
		f, other := s.insert(data), s.insert(data)
		s.must(by.delete(s.Context(), by.secret(f)))
		s.expectGone(f)
		s.expect(other, data)
	}
}

func (s *suite) expiry() {
	late, started := s.start(), time.Now()
	s.must(s.server.AbortPoll(s.Context(), late.poll, "late"))
	f := s.start()
	for ; ; time.Sleep(shortLifetime / 20) {
		if _, err := s.store.GetByPollSecret(s.Context(), f.poll); err != nil {
			break
		}
		if time.Since(started) > shortLifetime+waitLimit/2 {
			s.Fatalf("a flow with a lifetime of %v is still there after %v", shortLifetime, time.Since(started))
		}
	}
	if lasted := time.Since(started); lasted < shortLifetime*9/10 {
		s.Errorf("a flow with a lifetime of %v lasted only %v", shortLifetime, lasted)
	}
	s.expectGone(f)
	s.expectError("approving an expired flow", s.server.DischargePoll(s.Context(), f.poll), tp.ErrNotFound)
	if _, atomic := s.store.(tp.AtomicStore); atomic && s.poll(late.poll, "", 0).Code != 200 {
		s.Error("a late decision did not leave time to collect it")
	}
}

func equal(a, b *tp.StoreData) bool {
	return a != nil && a.ResponseStatus == b.ResponseStatus &&
		bytes.Equal(a.Ticket, b.Ticket) && bytes.Equal(a.ResponseBody, b.ResponseBody)
}
