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
	. "github.com/macfly-go/tp/internal/testkit"
)

func expectProtocolAnswer(t *testing.T, w *httptest.ResponseRecorder, status int) {
	t.Helper()
	Equal(t, "status", w.Code, status)
	Equal(t, "Content-Type", w.Header().Get("Content-Type"), "application/json")
	Equal(t, "Cache-Control", w.Header().Get("Cache-Control"), "no-store")
}

func TestInitAcceptsOrdinarySpellings(t *testing.T) {
	server := &tp.TP{Location: location, Key: key}
	var caveat *macaroon.Caveat3P
	var std string
	for !strings.Contains(std, "/") || !strings.Contains(std, "+") || !strings.HasSuffix(std, "=") {
		caveat = Caveat(key, location)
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
			w := callInit(server, body, func(w http.ResponseWriter, r *http.Request) { server.RespondDischarge(w, r) })
			expectProtocolAnswer(t, w, 201)
			NoError(t, Verify(Header(Token(caveat), answerOf(w).Discharge)))
		})
	}
}

func TestInitRejectsBadRequests(t *testing.T) {
	server := newTP()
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
		{"POST", initBody(Caveat(macaroon.NewEncryptionKey(), location)), 400, "does not open"},
		{"POST", initBody(Caveat(key, location, &resset.IfPresent{})), 400, "malformed"},
		{"POST", strings.Repeat(" ", 64<<10+1), 413, "64 KiB"},
	} {
		w := call(handler, c.method, tp.InitPath, c.body)
		expectProtocolAnswer(t, w, c.status)
		Has(t, answerOf(w).Error, c.says)
	}
	Equal(t, "Allow", call(handler, "PUT", tp.InitPath, "").Header().Get("Allow"), "POST")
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
		newTP().InitRequestMiddleware(nil).ServeHTTP(w, r)
		Equal(t, "status", w.Code, 413)
		Equal(t, "bytes read", body.read, wantRead)
		Equal(t, "Connection", w.Header().Get("Connection"), "close")
	}
}

func TestMistakesGiveA500AndALogLine(t *testing.T) {
	body := initBody(Caveat(key, location))
	poll := func(s *tp.TP) *httptest.ResponseRecorder {
		return callInit(s, body, func(w http.ResponseWriter, r *http.Request) { Equal(t, "secret", s.RespondPoll(w, r), "") })
	}
	interactive := func(s *tp.TP) *httptest.ResponseRecorder {
		return callInit(s, body, func(w http.ResponseWriter, r *http.Request) {
			Equal(t, "secret", s.RespondUserInteractive(w, r), "")
		})
	}
	page := func(s *tp.TP) *httptest.ResponseRecorder {
		return call(s.UserRequestMiddleware(nil), "GET", "/user/x", "")
	}
	discharge := func(caveat macaroon.Caveat) func(*tp.TP) *httptest.ResponseRecorder {
		return func(s *tp.TP) *httptest.ResponseRecorder {
			return callInit(s, body, func(w http.ResponseWriter, r *http.Request) { s.RespondDischarge(w, r, caveat) })
		}
	}
	noMunger := Must(tp.NewMemoryStore(nil, 1))
	for _, c := range []struct {
		server *tp.TP
		act    func(*tp.TP) *httptest.ResponseRecorder
		logs   string
	}{
		{&tp.TP{Key: key[:16]}, poll, "Key has 16"},
		{&tp.TP{Key: key, OldKeys: []macaroon.EncryptionKey{nil}}, poll, "OldKeys[0] has 0"},
		{&tp.TP{Key: key}, poll, "Store is nil"},
		{&tp.TP{Key: key}, page, "Store is nil"},
		{&tp.TP{Key: key}, func(s *tp.TP) *httptest.ResponseRecorder { return callPoll(s, "x") }, "Store is nil"},
		{&tp.TP{Key: key, Store: &tp.MemoryStore{}}, poll, "NewMemoryStore"},
		{&tp.TP{Key: key, Store: noMunger}, interactive, "UserSecretMunger"},
		{&tp.TP{Key: key, Store: NewPlainStore(nil, time.Hour)}, page, "UserSecretMunger"},
		{&tp.TP{Key: key}, discharge(Caveat(key, location)), "would never verify"},
		{&tp.TP{Key: key}, discharge(nil), "malformed"},
		{&tp.TP{Key: key}, func(s *tp.TP) *httptest.ResponseRecorder {
			return call(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.RespondDischarge(w, r) }), "POST", "/", "")
		}, "Middleware"},
		{&tp.TP{Key: key}, func(s *tp.TP) *httptest.ResponseRecorder {
			return call(s.Handler(nil, nil), "POST", tp.InitPath, body)
		}, "no init handler"},
	} {
		log, logged := captureLog()
		c.server.Log = log
		w := c.act(c.server)
		expectProtocolAnswer(t, w, 500)
		Equal(t, "message", answerOf(w).Error, "internal server error")
		Has(t, logged.String(), "level=error", c.logs)
	}
	Equal(t, "flows left by a failed start", noMunger.Cache.Len(), 0)
}

func TestFieldsMayBeSetAfterHandlersAreBuilt(t *testing.T) {
	server := &tp.TP{Key: key}
	handler := server.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { server.RespondPoll(w, r) }), nil)
	server.Location, server.Store = location+"/", Must(tp.NewMemoryStore(nil, 1))
	pollURL := answerOf(call(handler, "POST", tp.InitPath, initBody(Caveat(key, location)))).PollURL
	Has(t, pollURL, location+tp.PollPathPrefix)
	Equal(t, "status", call(handler, "GET", pollURL, "").Code, 202)
}

func TestRespondError(t *testing.T) {
	for given, want := range map[tp.Error]tp.Error{
		{StatusCode: 420, Msg: `<"calm">`}: {StatusCode: 420, Msg: `<"calm">`},
		{StatusCode: 403}:                  {StatusCode: 403, Msg: "Forbidden"},
		{Msg: "oops"}:                      {StatusCode: 500, Msg: "oops"},
	} {
		w := httptest.NewRecorder()
		new(tp.TP).RespondError(w, httptest.NewRequest("POST", "/", nil), given.StatusCode, given.Msg)
		expectProtocolAnswer(t, w, want.StatusCode)
		Equal(t, "message", answerOf(w).Error, want.Msg)
	}
}

func TestDecisions(t *testing.T) {
	eachStore(t, func(t *testing.T, server *tp.TP) {
		ctx, f := t.Context(), startFlow(server)
		ErrorHas(t, server.DischargePoll(ctx, f.poll, Caveat(key, location)), "would never verify")
		ErrorIs(t, server.DischargePoll(ctx, f.user), tp.ErrNotFound)
		ErrorIs(t, server.DischargeUserInteractive(ctx, f.poll), tp.ErrNotFound)
		NoError(t, server.DischargeUserInteractive(ctx, f.user, Window(0, time.Hour)))
		ErrorIs(t, server.AbortPoll(ctx, f.poll, "too late"), tp.ErrAlreadyDecided)
		header := Header(f.token, answerOf(callPoll(server, f.poll)).Discharge)
		NoError(t, Verify(header))
		time.Sleep(2 * time.Hour)
		ErrorHas(t, Verify(header), "only valid until")

		f = startFlow(server)
		NoError(t, server.AbortPoll(ctx, f.poll, ""))
		ErrorIs(t, server.DischargePoll(ctx, f.poll), tp.ErrAlreadyDecided)
		Equal(t, "answer", answerOf(callPoll(server, f.poll)), wireAnswer{Error: "the request was refused"})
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
		log, logged := captureLog()
		server := &tp.TP{Key: key, Log: log, Store: faultyStore{NewPlainStore(pages, time.Hour), fmt.Errorf("db7: %w", c.err)}}
		for w, status := range map[*httptest.ResponseRecorder]int{
			callInit(server, initBody(Caveat(key, location)), func(w http.ResponseWriter, r *http.Request) { server.RespondPoll(w, r) }): c.insert,
			callPoll(server, "x"): c.read,
			call(server.UserRequestMiddleware(nil), "GET", "/user/x", ""): c.read,
		} {
			expectProtocolAnswer(t, w, status)
			Equal(t, "has Retry-After", w.Header().Get("Retry-After") != "", status == 503)
			Lacks(t, w.Body.String(), "db7")
		}
		Equal(t, "log lines", strings.Count(logged.String(), "db7"), 3)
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
		server := newTP()
		callInit(server, initBody(Caveat(key, location, c.caveats...)), handler)
		call(server.UserRequestMiddleware(http.HandlerFunc(handler)), "GET", "/user/"+startFlow(server, c.caveats...).user, "")
		Equal(t, name, outcomes, []bool{c.clears, c.clears})
	}
	outside := httptest.NewRequest("GET", "/", nil)
	_, err := tp.CaveatsFromRequest(outside)
	ErrorHas(t, err, "Middleware")
	ErrorHas(t, tp.ClearCaveats(outside, user1), "Middleware")
}

func TestKeyRotation(t *testing.T) {
	server := newTP()
	inFlight, inUse := startFlow(server), Caveat(key, location)
	server.Key, server.OldKeys = macaroon.NewEncryptionKey(), []macaroon.EncryptionKey{macaroon.NewEncryptionKey(), key}

	for _, caveat := range []*macaroon.Caveat3P{inUse, Caveat(server.Key, location)} {
		w := callInit(server, initBody(caveat), func(w http.ResponseWriter, r *http.Request) { server.RespondDischarge(w, r) })
		NoError(t, Verify(Header(Token(caveat), answerOf(w).Discharge)))
	}
	Equal(t, "page", call(server.UserRequestMiddleware(respond(200, "")), "GET", "/user/"+inFlight.user, "").Code, 200)
	NoError(t, server.DischargeUserInteractive(t.Context(), inFlight.user))
	NoError(t, Verify(Header(inFlight.token, answerOf(callPoll(server, inFlight.poll)).Discharge)))

	server.OldKeys = nil
	Equal(t, "a retired key's ticket", callInit(server, initBody(inUse), nil).Code, 400)
}
