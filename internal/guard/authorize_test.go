package guard_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/guard"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func requestWith(header string) *http.Request {
	return &http.Request{Header: http.Header{"Authorization": {header}}}
}

func TestAuthorizeRefusesAsRequireDoes(t *testing.T) {
	unreachable := Token()
	fp := failing(map[string]error{unreachable: tp.ErrStoreUnavailable})
	for _, c := range []struct {
		fp                *tp.FirstParty
		header, reason    string
		status            int
		dischargeRequired bool
	}{
		{fp, "", "no token", 401, false},
		{fp, Token(Caveat(Key, Location)), "a discharge is missing", 401, true},
		{fp, Token(write), "unauthorized", 403, false},
		{fp, unreachable, tp.ErrStoreUnavailable.Error(), 503, false},
		{nil, Token(), "needs a Location", 500, false},
	} {
		keyID, err := c.fp.Authorize(requestWith(c.header), Reading{})
		Equal(t, "key ID", string(keyID), "")
		Has(t, err.Error(), c.reason)
		Equal(t, "a discharge could help", errors.Is(err, tp.ErrDischargeRequired), c.dischargeRequired)

		want, got := Call(Guarded(c.fp, Respond(200, "")), "GET", "/", "", "Authorization", c.header), httptest.NewRecorder()
		err.(http.Handler).ServeHTTP(got, nil)
		Equal(t, "answer", fmt.Sprint(got.Code, got.Header(), got.Body), fmt.Sprint(c.status, want.Header(), want.Body))

		public, _ := errors.AsType[*tp.Error](err)
		Equal(t, "status", public.StatusCode, c.status)
		Has(t, want.Body.String(), `"`+public.Msg+`"`)
		denial, _ := errors.AsType[*guard.Denial](err)
		Equal(t, "challenge", denial.Challenge, want.Header().Get("WWW-Authenticate"))
	}
}

func TestAuthorizeLogsNothing(t *testing.T) {
	fp := NewFirstParty()
	log, logged := CaptureLog()
	fp.Log = log
	_, err := fp.Authorize(requestWith(""), Reading{})
	Has(t, err.Error(), "no token")
	Equal(t, "log", logged.String(), "")
}
