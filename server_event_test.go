package tp_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/testkit"
)

func recordEvents(server *tp.TP) (take func() (kinds []tp.EventKind, ids map[string]bool), all *recorder[tp.Event]) {
	all = new(recorder[tp.Event])
	server.OnEvent = func(_ context.Context, e tp.Event) { all.add(e) }
	taken := 0
	return func() (kinds []tp.EventKind, ids map[string]bool) {
		ids = map[string]bool{}
		for _, e := range all.all()[taken:] {
			kinds, ids[e.FlowID] = append(kinds, e.Kind), true
			taken++
		}
		return kinds, ids
	}, all
}

func TestEventsOfAFlow(t *testing.T) {
	eachStore(t, func(t *testing.T, server *tp.TP) {
		log, logged := captureLog()
		server.Log = log
		take, all := recordEvents(server)

		f := startFlow(server)
		ticket := base64.StdEncoding.EncodeToString(Must(server.Store.GetByPollSecret(t.Context(), f.poll)).Ticket)
		callPoll(server, f.poll)
		call(server.UserRequestMiddleware(respond(200, "")), "GET", "/user/"+f.user, "")
		NoError(t, server.DischargeUserInteractive(t.Context(), f.user))
		lateErr := server.AbortPoll(t.Context(), f.poll, "late")
		discharge := answerOf(callPoll(server, f.poll, "Idempotency-Key", "k")).Discharge
		callPoll(server, f.poll, "Idempotency-Key", "k")
		kinds, ids := take()
		Equal(t, "events", kinds, []tp.EventKind{
			tp.EventStarted, tp.EventVisited, tp.EventApproved, tp.EventInvalid, tp.EventCollected, tp.EventRedelivered,
		})
		Equal(t, "one id", len(ids) == 1 && !ids[""], true)

		other := startFlow(server)
		NoError(t, server.AbortPoll(t.Context(), other.poll, "no\nlevel=error \x1b[31m"))
		callPoll(server, other.poll)
		kinds, otherIDs := take()
		Equal(t, "events", kinds, []tp.EventKind{tp.EventStarted, tp.EventRefused, tp.EventCollected})
		Equal(t, "a discharge was collected", all.all()[4].Err, nil)
		ErrorHas(t, all.all()[8].Err, "refused (HTTP 200): no")
		for id := range otherIDs {
			Equal(t, "shares an id", ids[id], false)
			Equal(t, "the id as a secret", callPoll(server, id).Code, 404)
		}

		// The plain store quotes these secrets in its errors.
		callPoll(server, f.user)
		wrongErr := server.DischargeUserInteractive(t.Context(), other.poll)
		everything := fmt.Sprint(logged, all.all(), lateErr, wrongErr)
		Lacks(t, everything, f.user[:16], f.user[17:], f.poll[17:], other.poll[17:], ticket, discharge[4:40], "\x1b")
		Equal(t, "log lines", strings.Count(logged.String(), "\n"), all.count())
	})
}

func TestEventsOfInitRequests(t *testing.T) {
	server := newTP()
	take, all := recordEvents(server)
	body := initBody(Caveat(key, location))
	callInit(server, body, func(w http.ResponseWriter, r *http.Request) { server.RespondDischarge(w, r) })
	callInit(server, body, func(w http.ResponseWriter, r *http.Request) { refuse(server, w, r) })
	callInit(server, "{", nil)
	kinds, ids := take()
	Equal(t, "events", kinds, []tp.EventKind{tp.EventDischarged, tp.EventRefused, tp.EventInvalid})
	Equal(t, "two ids and none", len(ids) == 3 && ids[""], true)
	Equal(t, "refusal", refusalOf(t, all.all()[1].Err), tp.Error{StatusCode: 403, Msg: "no"})
	Equal(t, "status", all.all()[2].Status, 400)
}
