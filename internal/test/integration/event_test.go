package integration_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func recordEvents(server *tp.TP) (take func() (kinds []tp.EventKind, ids map[string]bool), all *Recorder[tp.Event]) {
	all = new(Recorder[tp.Event])
	server.OnEvent = func(_ context.Context, e tp.Event) { all.Add(e) }
	taken := 0
	return func() (kinds []tp.EventKind, ids map[string]bool) {
		ids = map[string]bool{}
		for _, e := range all.All()[taken:] {
			kinds, ids[e.FlowID] = append(kinds, e.Kind), true
			taken++
		}
		return kinds, ids
	}, all
}

func TestEventsOfAFlow(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		log, logged := CaptureLog()
		server.Log = log
		take, all := recordEvents(server)

		f := StartFlow(server)
		ticket := base64.StdEncoding.EncodeToString(Must(server.Store.GetByPollSecret(t.Context(), f.Poll)).Ticket)
		CallPoll(server, f.Poll)
		Call(server.UserRequestMiddleware(Respond(200, "")), "GET", "/user/"+f.User, "")
		NoError(t, server.DischargeUserInteractive(t.Context(), f.User))
		lateErr := server.AbortPoll(t.Context(), f.Poll, "late")
		discharge := AnswerOf(CallPoll(server, f.Poll, "Idempotency-Key", "k")).Discharge
		CallPoll(server, f.Poll, "Idempotency-Key", "k")
		kinds, ids := take()
		Equal(t, "events", kinds, []tp.EventKind{
			tp.EventStarted, tp.EventVisited, tp.EventApproved, tp.EventInvalid, tp.EventCollected, tp.EventRedelivered,
		})
		Equal(t, "one id", len(ids) == 1 && !ids[""], true)

		other := StartFlow(server)
		NoError(t, server.AbortPoll(t.Context(), other.Poll, "no\nlevel=error \x1b[31m"))
		CallPoll(server, other.Poll)
		kinds, otherIDs := take()
		Equal(t, "events", kinds, []tp.EventKind{tp.EventStarted, tp.EventRefused, tp.EventCollected})
		Equal(t, "a discharge was collected", all.All()[4].Err, nil)
		ErrorHas(t, all.All()[8].Err, "refused: no")
		for id := range otherIDs {
			Equal(t, "shares an id", ids[id], false)
			Equal(t, "the id as a secret", CallPoll(server, id).Code, 404)
		}

		// The plain store quotes these secrets in its errors.
		CallPoll(server, f.User)
		wrongErr := server.DischargeUserInteractive(t.Context(), other.Poll)
		everything := fmt.Sprint(logged, all.All(), lateErr, wrongErr)
		Lacks(t, everything, f.User[:16], f.User[17:], f.Poll[17:], other.Poll[17:], ticket, discharge[4:40], "\x1b")
		Equal(t, "log lines", strings.Count(logged.String(), "\n"), all.Count())
	})
}

func TestEventsOfInitRequests(t *testing.T) {
	server := NewTP()
	take, all := recordEvents(server)
	body := InitBody(Caveat(Key, Location))
	CallInit(server, body, func(w http.ResponseWriter, r *http.Request) { server.RespondDischarge(w, r) })
	CallInit(server, body, func(w http.ResponseWriter, r *http.Request) { Refuse(server, w, r) })
	CallInit(server, "{", nil)
	kinds, ids := take()
	Equal(t, "events", kinds, []tp.EventKind{tp.EventDischarged, tp.EventRefused, tp.EventInvalid})
	Equal(t, "two ids and none", len(ids) == 3 && ids[""], true)
	Equal(t, "refusal", RefusalOf(t, all.All()[1].Err), tp.Error{StatusCode: 403, Msg: "no"})
	Equal(t, "status", all.All()[2].Status, 400)
}

// A quotingStore fails with all that it was given.
type quotingStore struct{ tp.Store }

func (quotingStore) UpdateByUserSecret(_ context.Context, secret string, data *tp.StoreData) error {
	return fmt.Errorf("cannot write %s %s %s", secret, base64.StdEncoding.EncodeToString(data.Ticket), data.ResponseBody)
}

type errorPage struct {
	http.Handler
	err *error
}

func (p errorPage) ServeUserError(_ http.ResponseWriter, _ *http.Request, _ int, err error) {
	*p.err = err
}

func TestAStoresErrorsAreRedacted(t *testing.T) {
	server := &tp.TP{Location: Location, Key: Key, Store: quotingStore{NewPlainStore(Pages, time.Hour)}}
	_, events := recordEvents(server)
	f := StartFlow(server)
	ticket := base64.StdEncoding.EncodeToString(Must(server.Store.GetByPollSecret(t.Context(), f.Poll)).Ticket)
	var pageErr error
	Call(server.UserRequestMiddleware(errorPage{err: &pageErr}), "GET", "/user/"+f.Poll, "")
	_, _, noteErr := server.Note(t.Context(), f.Poll)
	for _, err := range []error{server.DischargeUserInteractive(t.Context(), f.User), pageErr, noteErr, events.All()[1].Err, events.All()[2].Err} {
		ErrorHas(t, err, "[redacted]")
		Lacks(t, err.Error(), f.User, f.Poll, ticket, "fm2_")
	}
}
