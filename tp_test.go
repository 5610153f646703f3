package tp_test

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestInitAcceptsOrdinarySpellings(t *testing.T) {
	server := &tp.TP{Location: Location, Key: Key}
	var caveat *macaroon.Caveat3P
	var std string
	for !strings.Contains(std, "/") || !strings.Contains(std, "+") || !strings.HasSuffix(std, "=") {
		caveat = Caveat(Key, Location)
		std = base64.StdEncoding.EncodeToString(caveat.Ticket)
	}
	for name, body := range map[string]string{
		"usual":          `{"ticket":"` + std + `"}`,
		"spaces":         " {\r\n\t\"ticket\" : \"" + std + "\"\n}\n",
		"BOM":            "\ufeff" + `{"ticket":"` + std + `"}`,
		"unknown fields": `{"ticket":"` + std + `","also":"x"}`,
		"capitals":       `{"Ticket":"` + std + `"}`,
		"escapes":        `{"ticket":"` + strings.NewReplacer("/", `\/`, "+", `\u002b`).Replace(std) + `"}`,
		"URL alphabet":   `{"ticket":"` + base64.URLEncoding.EncodeToString(caveat.Ticket) + `"}`,
		"no padding":     `{"ticket":"` + base64.RawStdEncoding.EncodeToString(caveat.Ticket) + `"}`,
		"wrapped":        `{"ticket":"` + std[:40] + `\r\n ` + std[40:] + `"}`,
		"largest":        fmt.Sprintf("%-65536s", `{"ticket":"`+std+`"}`),
	} {
		t.Run(name, func(t *testing.T) {
			w := CallInit(server, body, func(w http.ResponseWriter, r *http.Request) { server.RespondDischarge(w, r) })
			ExpectProtocolAnswer(t, w, 201)
			NoError(t, Verify(Header(Token(caveat), AnswerOf(w).Discharge)))
		})
	}
}

func TestInitRejectsBadRequests(t *testing.T) {
	server := NewTP()
	handler := server.InitRequestMiddleware(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		t.Error("a bad request reached the handler")
	}))
	for _, c := range []struct {
		method, body string
		status       int
		says         string
	}{
		{"GET", "", 405, "method"},
		{"POST", "", 400, "JSON"},
		{"POST", `{"ticket":`, 400, "JSON"},
		{"POST", `{"ticket":7}`, 400, "JSON"},
		{"POST", `{"ticket":"!!"}`, 400, "base64"},
		{"POST", `{}`, 400, "no ticket"},
		{"POST", `{"ticket":""}`, 400, "no ticket"},
		{"POST", InitBody(Caveat(macaroon.NewEncryptionKey(), Location)), 400, "does not open"},
		{"POST", InitBody(Caveat(Key, Location, &resset.IfPresent{})), 400, "malformed"},
		{"POST", strings.Repeat(" ", 64<<10+1), 413, "64 KiB"},
	} {
		w := Call(handler, c.method, tp.InitPath, c.body)
		ExpectProtocolAnswer(t, w, c.status)
		Has(t, AnswerOf(w).Error, c.says)
	}
	Equal(t, "Allow", Call(handler, "PUT", tp.InitPath, "").Header().Get("Allow"), "POST")
}

type endless struct{ read int }

func (e *endless) Read(p []byte) (int, error) {
	e.read += len(p)
	return len(p), nil
}

func TestInitStopsReadingAtTheLimit(t *testing.T) {
	for length, wantRead := range map[int64]int{-1: 64<<10 + 1, 1 << 30: 0} {
		body, w := new(endless), httptest.NewRecorder()
		r := httptest.NewRequest("POST", tp.InitPath, io.NopCloser(body))
		r.ContentLength = length
		NewTP().InitRequestMiddleware(nil).ServeHTTP(w, r)
		Equal(t, "status", w.Code, 413)
		Equal(t, "bytes read", body.read, wantRead)
		Equal(t, "Connection", w.Header().Get("Connection"), "close")
	}
}

func TestMistakesGiveA500AndALogLine(t *testing.T) {
	body := InitBody(Caveat(Key, Location))
	poll := func(s *tp.TP) *httptest.ResponseRecorder {
		return CallInit(s, body, func(w http.ResponseWriter, r *http.Request) { Equal(t, "secret", s.RespondPoll(w, r), "") })
	}
	interactive := func(s *tp.TP) *httptest.ResponseRecorder {
		return CallInit(s, body, func(w http.ResponseWriter, r *http.Request) {
			Equal(t, "secret", s.RespondUserInteractive(w, r), "")
		})
	}
	page := func(s *tp.TP) *httptest.ResponseRecorder {
		return Call(s.UserRequestMiddleware(nil), "GET", "/user/x", "")
	}
	discharge := func(caveat macaroon.Caveat) func(*tp.TP) *httptest.ResponseRecorder {
		return func(s *tp.TP) *httptest.ResponseRecorder {
			return CallInit(s, body, func(w http.ResponseWriter, r *http.Request) { s.RespondDischarge(w, r, caveat) })
		}
	}
	noMunger := Must(tp.NewMemoryStore(nil, 1))
	for _, c := range []struct {
		server *tp.TP
		act    func(*tp.TP) *httptest.ResponseRecorder
		logs   string
	}{
		{&tp.TP{Key: Key[:16]}, poll, "Key has 16"},
		{&tp.TP{Key: Key, OldKeys: []macaroon.EncryptionKey{nil}}, poll, "OldKeys[0] has 0"},
		{&tp.TP{Key: Key}, poll, "Store is nil"},
		{&tp.TP{Key: Key}, page, "Store is nil"},
		{&tp.TP{Key: Key}, func(s *tp.TP) *httptest.ResponseRecorder { return CallPoll(s, "x") }, "Store is nil"},
		{&tp.TP{Key: Key, Store: &tp.MemoryStore{}}, poll, "NewMemoryStore"},
		{&tp.TP{Key: Key, Store: noMunger}, interactive, "UserSecretMunger"},
		{&tp.TP{Key: Key, Store: NewPlainStore(nil, time.Hour)}, page, "UserSecretMunger"},
		{&tp.TP{Key: Key}, discharge(Caveat(Key, Location)), "would never verify"},
		{&tp.TP{Key: Key}, discharge(nil), "malformed"},
		{&tp.TP{Key: Key}, func(s *tp.TP) *httptest.ResponseRecorder {
			return Call(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.RespondDischarge(w, r) }), "POST", "/", "")
		}, "Middleware"},
		{&tp.TP{Key: Key}, func(s *tp.TP) *httptest.ResponseRecorder {
			return Call(s.Handler(nil, nil), "POST", tp.InitPath, body)
		}, "no init handler"},
	} {
		log, logged := CaptureLog()
		c.server.Log = log
		w := c.act(c.server)
		ExpectProtocolAnswer(t, w, 500)
		Equal(t, "message", AnswerOf(w).Error, "internal server error")
		Has(t, logged.String(), "level=error", c.logs)
	}
	Equal(t, "flows left by a failed start", noMunger.Cache.Len(), 0)
}

func TestFieldsMayBeSetAfterHandlersAreBuilt(t *testing.T) {
	server := &tp.TP{Key: Key}
	handler := server.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { server.RespondPoll(w, r) }), nil)
	server.Location, server.Store = Location+"/", Must(tp.NewMemoryStore(nil, 1))
	pollURL := AnswerOf(Call(handler, "POST", tp.InitPath, InitBody(Caveat(Key, Location)))).PollURL
	Has(t, pollURL, Location+tp.PollPathPrefix)
	Equal(t, "status", Call(handler, "GET", pollURL, "").Code, 202)
}

func TestRespondError(t *testing.T) {
	for given, want := range map[tp.Error]tp.Error{
		{StatusCode: 420, Msg: `<"calm">`}: {StatusCode: 420, Msg: `<"calm">`},
		{StatusCode: 403}:                  {StatusCode: 403, Msg: "Forbidden"},
		{Msg: "oops"}:                      {StatusCode: 500, Msg: "oops"},
	} {
		w := httptest.NewRecorder()
		new(tp.TP).RespondError(w, httptest.NewRequest("POST", "/", nil), given.StatusCode, given.Msg)
		ExpectProtocolAnswer(t, w, want.StatusCode)
		Equal(t, "message", AnswerOf(w).Error, want.Msg)
	}
}

func TestDecisions(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		ctx, f := t.Context(), StartFlow(server)
		ErrorHas(t, server.DischargePoll(ctx, f.Poll, Caveat(Key, Location)), "would never verify")
		ErrorIs(t, server.DischargePoll(ctx, f.User), tp.ErrNotFound)
		ErrorIs(t, server.DischargeUserInteractive(ctx, f.Poll), tp.ErrNotFound)
		NoError(t, server.DischargeUserInteractive(ctx, f.User, Window(0, time.Hour)))
		ErrorIs(t, server.AbortPoll(ctx, f.Poll, "too late"), tp.ErrAlreadyDecided)
		header := Header(f.Token, AnswerOf(CallPoll(server, f.Poll)).Discharge)
		NoError(t, Verify(header))
		time.Sleep(2 * time.Hour)
		ErrorHas(t, Verify(header), "only valid until")

		f = StartFlow(server)
		NoError(t, server.AbortPoll(ctx, f.Poll, ""))
		ErrorIs(t, server.DischargePoll(ctx, f.Poll), tp.ErrAlreadyDecided)
		Equal(t, "answer", AnswerOf(CallPoll(server, f.Poll)), WireAnswer{Error: "the request was refused"})
	})
}

// A faultyStore is a plain store whose reads and inserts fail.
type faultyStore struct {
	tp.Store
	err error
}

func (s faultyStore) Insert(context.Context, *tp.StoreData) (string, string, error) {
	return "", "", s.err
}
func (s faultyStore) GetByPollSecret(context.Context, string) (*tp.StoreData, error) {
	return nil, s.err
}
func (s faultyStore) GetByUserSecret(context.Context, string) (*tp.StoreData, error) {
	return nil, s.err
}

func TestStoreErrors(t *testing.T) {
	for _, c := range []struct {
		err          error
		insert, read int
	}{
		{tp.ErrStoreFull, 503, 503},
		{tp.ErrStoreUnavailable, 503, 503},
		{context.DeadlineExceeded, 503, 503},
		{errors.New("no rows"), 500, 404},
	} {
		log, logged := CaptureLog()
		server := &tp.TP{Key: Key, Log: log, Store: faultyStore{NewPlainStore(Pages, time.Hour), fmt.Errorf("db7: %w", c.err)}}
		for w, status := range map[*httptest.ResponseRecorder]int{
			CallInit(server, InitBody(Caveat(Key, Location)), func(w http.ResponseWriter, r *http.Request) { server.RespondPoll(w, r) }): c.insert,
			CallPoll(server, "x"): c.read,
			Call(server.UserRequestMiddleware(nil), "GET", "/user/x", ""): c.read,
		} {
			ExpectProtocolAnswer(t, w, status)
			Equal(t, "has Retry-After", w.Header().Get("Retry-After") != "", status == 503)
			Lacks(t, w.Body.String(), "db7")
		}
		Equal(t, "log lines", strings.Count(logged.String(), "db7:"), 3)
	}
}

func TestClearCaveats(t *testing.T) {
	user1 := &auth.DischargeRequest{Flyio: []*auth.FlyioAuth{{UserID: 1}}}
	attestation := auth.FlyioUserID(1)
	for name, c := range map[string]struct {
		caveats []macaroon.Caveat
		access  macaroon.Access
		clears  bool
	}{
		"none":        {nil, user1, true},
		"all allow":   {[]macaroon.Caveat{auth.RequireUser(1), Window(-time.Hour, time.Hour)}, user1, true},
		"one refuses": {[]macaroon.Caveat{auth.RequireUser(1), auth.RequireUser(2)}, user1, false},
		"unknown":     {[]macaroon.Caveat{&macaroon.UnregisteredCaveat{Type: macaroon.CavMinUserDefined, RawMsgpack: []byte{1}}}, user1, false},
		"attestation": {[]macaroon.Caveat{&attestation}, user1, false},
		"nil access":  {nil, nil, false},
	} {
		var outcomes []bool
		handler := func(_ http.ResponseWriter, r *http.Request) {
			caveats := Must(tp.CaveatsFromRequest(r))
			Equal(t, name+": caveats", len(caveats), len(c.caveats))
			clear(caveats) // the caller's copy
			outcomes = append(outcomes, tp.ClearCaveats(r, c.access) == nil)
		}
		server := NewTP()
		CallInit(server, InitBody(Caveat(Key, Location, c.caveats...)), handler)
		Call(server.UserRequestMiddleware(http.HandlerFunc(handler)), "GET", "/user/"+StartFlow(server, c.caveats...).User, "")
		Equal(t, name, outcomes, []bool{c.clears, c.clears})
	}
	outside := httptest.NewRequest("GET", "/", nil)
	_, err := tp.CaveatsFromRequest(outside)
	ErrorHas(t, err, "Middleware")
	ErrorHas(t, tp.ClearCaveats(outside, user1), "Middleware")
}

func TestKeyRotation(t *testing.T) {
	server := NewTP()
	inFlight, inUse := StartFlow(server), Caveat(Key, Location)
	server.Key, server.OldKeys = macaroon.NewEncryptionKey(), []macaroon.EncryptionKey{macaroon.NewEncryptionKey(), Key}

	for _, caveat := range []*macaroon.Caveat3P{inUse, Caveat(server.Key, Location)} {
		w := CallInit(server, InitBody(caveat), func(w http.ResponseWriter, r *http.Request) { server.RespondDischarge(w, r) })
		NoError(t, Verify(Header(Token(caveat), AnswerOf(w).Discharge)))
	}
	Equal(t, "page", Call(server.UserRequestMiddleware(Respond(200, "")), "GET", "/user/"+inFlight.User, "").Code, 200)
	NoError(t, server.DischargeUserInteractive(t.Context(), inFlight.User))
	NoError(t, Verify(Header(inFlight.Token, AnswerOf(CallPoll(server, inFlight.Poll)).Discharge)))

	server.OldKeys = nil
	Equal(t, "a retired key's ticket", CallInit(server, InitBody(inUse), nil).Code, 400)
}

func TestEmptyAbortRefuses(t *testing.T) {
	server := NewTP()
	f := StartFlow(server)
	NoError(t, server.AbortUserInteractive(t.Context(), f.User, ""))
	Equal(t, "answer", AnswerOf(CallPoll(server, f.Poll)), WireAnswer{Error: "the request was refused"})
}
