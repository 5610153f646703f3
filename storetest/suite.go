package storetest

import (
	"context"
	"errors"
	"fmt"
	"net/http/httptest"
	"testing"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
)

// A suite is one subtest: a store, and a third party that uses it.
type suite struct {
	*testing.T
	store  tp.Store
	server *tp.TP
}

func newSuite(t *testing.T, store tp.Store) *suite {
	return &suite{t, store, &tp.TP{Location: "https://tp.example", Key: macaroon.NewEncryptionKey(), Store: store}}
}

type flow struct{ user, poll string }

// An accessor is the store's methods for one of the two secrets.
type accessor struct {
	name   string
	secret func(flow) string
	get    func(context.Context, string) (*tp.StoreData, error)
	update func(context.Context, string, *tp.StoreData) error
	delete func(context.Context, string) error
}

func (s *suite) accessors() []accessor {
	return []accessor{
		{"user", func(f flow) string { return f.user }, s.store.GetByUserSecret, s.store.UpdateByUserSecret, s.store.DeleteByUserSecret},
		{"poll", func(f flow) string { return f.poll }, s.store.GetByPollSecret, s.store.UpdateByPollSecret, s.store.DeleteByPollSecret},
	}
}

func (s *suite) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *suite) insert(data *tp.StoreData) flow {
	s.Helper()
	user, poll, err := s.store.Insert(s.Context(), data)
	s.must(err)
	return flow{user, poll}
}

// start inserts a flow with a ticket that the third party can discharge.
func (s *suite) start() flow {
	s.Helper()
	caveat, err := macaroon.NewCaveat3P(s.server.Key, s.server.Location)
	s.must(err)
	return s.insert(&tp.StoreData{Ticket: caveat.Ticket})
}

func (s *suite) poll(pollSecret, idempotencyKey string, waitSeconds int) *httptest.ResponseRecorder {
	r := httptest.NewRequestWithContext(s.Context(), "GET", tp.PollPathPrefix+pollSecret, nil)
	r.Header.Set("Idempotency-Key", idempotencyKey)
	r.Header.Set("Prefer", fmt.Sprint("wait=", waitSeconds))
	w := httptest.NewRecorder()
	s.server.HandlePollRequest(w, r)
	return w
}

// expect checks that both secrets give the data.
func (s *suite) expect(f flow, want *tp.StoreData) {
	s.Helper()
	for _, by := range s.accessors() {
		if got, err := by.get(s.Context(), by.secret(f)); err != nil || !equal(got, want) {
			s.Fatalf("by the %s secret: got %+v, %v; want %+v", by.name, got, err, want)
		}
	}
}

func (s *suite) expectGone(f flow) {
	s.Helper()
	for _, by := range s.accessors() {
		s.expectAbsent(by, by.secret(f))
	}
}

// expectAbsent checks that a secret finds no flow, even after an update by that secret.
// A plain store may return an error of its own, and may ignore the update.
func (s *suite) expectAbsent(by accessor, secret string) {
	s.Helper()
	updateErr := by.update(s.Context(), secret, &tp.StoreData{Ticket: []byte("intruder"), ResponseStatus: 200})
	data, getErr := by.get(s.Context(), secret)
	if data != nil && getErr == nil || errors.Is(getErr, tp.ErrStoreUnavailable) {
		s.Fatalf("a %s secret that should open nothing got %+v, %v", by.name, data, getErr)
	}
	deleteErr := by.delete(s.Context(), secret)
	if _, atomic := s.store.(tp.AtomicStore); atomic {
		for _, err := range []error{updateErr, getErr, deleteErr} {
			s.expectError("a "+by.name+" secret that should open nothing", err, tp.ErrNotFound)
		}
	}
}
