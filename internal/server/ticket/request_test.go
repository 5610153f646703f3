package ticket_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var responders = map[string]InitFunc{
	"discharge": func(s *tp.TP, w http.ResponseWriter, r *http.Request) { s.RespondDischarge(w, r) },
	"poll":      func(s *tp.TP, w http.ResponseWriter, r *http.Request) { s.RespondPoll(w, r) },
	"visit":     AskForVisit,
	"error":     Refuse,
}

func flows(s *tp.TP) int { return s.Store.(*tp.MemoryStore).Cache.Len() }

func TestARequestGetsOneAnswer(t *testing.T) {
	for firstName, first := range responders {
		for secondName, second := range responders {
			server := NewTP()
			CallInit(server, InitBody(Caveat(Key, Location)), func(w http.ResponseWriter, r *http.Request) {
				first(server, w, r)
				var events []tp.Event
				server.OnEvent = func(_ context.Context, e tp.Event) { events = append(events, e) }
				written := w.(*httptest.ResponseRecorder).Body
				before := []int{written.Len(), flows(server)}
				second(server, w, r.WithContext(context.WithoutCancel(r.Context())))
				Equal(t, firstName+", then "+secondName, []int{written.Len(), flows(server)}, before)
				Equal(t, "events", len(events), 1)
				Equal(t, "kind", events[0].Kind, tp.EventFailed)
				ErrorHas(t, events[0].Err, "return missing")
			})
		}
	}
}

func TestReturnMissingFromOuterMiddleware(t *testing.T) {
	server := NewTP()
	inner := server.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { server.RespondDischarge(w, r) }), nil)
	Bubble(t, func(t *testing.T, n *Network) {
		n.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
			r.Body = io.NopCloser(bytes.NewReader(Must(io.ReadAll(r.Body)))) // as in checking a signature
			Refuse(server, w, r)
			inner.ServeHTTP(w, r)
		})
		resp := Must(n.Client().Post(Location+tp.InitPath, "", strings.NewReader(InitBody(Caveat(Key, Location)))))
		Equal(t, "body", string(Must(io.ReadAll(resp.Body))), `{"error":"no"}`)
		Lacks(t, fmt.Sprint(resp.Header), "Answered")
		NoError(t, resp.Body.Close())
	})
}

func TestPageOfADecidedFlowGivesNoDischarge(t *testing.T) {
	EachStore(t, func(t *testing.T, server *tp.TP) {
		visit := func(f OpenFlow, first func()) *httptest.ResponseRecorder {
			return Call(server.UserRequestMiddleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				first()
				server.RespondDischarge(w, r)
			})), "GET", "/user/"+f.User, "")
		}
		f := StartFlow(server)
		Equal(t, "while pending", visit(f, func() {}).Code, 201)
		for _, first := range []func(){
			func() { NoError(t, server.AbortUserInteractive(t.Context(), f.User, "no")) },
			func() {},
			func() { CallPoll(server, f.Poll) },
		} {
			w := visit(f, first)
			Equal(t, "status", w.Code, 409)
			Lacks(t, w.Body.String(), "fm2_")
		}
		f = StartFlow(server)
		Equal(t, "deleted meanwhile", visit(f, func() { NoError(t, server.Store.DeleteByPollSecret(t.Context(), f.Poll)) }).Code, 404)
	})
}

func TestRefusedVisitCannotApprove(t *testing.T) {
	server := NewTP()
	f, other := StartFlow(server), StartFlow(server)
	Call(server.UserRequestMiddleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		Refuse(server, w, r)
		ErrorHas(t, server.DischargeUserInteractive(r.Context(), f.User), "return missing")
		NoError(t, server.DischargeUserInteractive(r.Context(), other.User))
	})), "POST", "/user/"+f.User, "")
	Equal(t, "status", CallPoll(server, f.Poll).Code, 202)
	NoError(t, server.DischargeUserInteractive(t.Context(), f.User))
}

func TestStrict(t *testing.T) {
	user := func(id uint64) *auth.DischargeRequest {
		return &auth.DischargeRequest{Flyio: []*auth.FlyioAuth{{UserID: id}}}
	}
	body := InitBody(Caveat(Key, Location, auth.RequireUser(1)))
	for name, respond := range responders {
		for clearing, clear := range map[string]func(*http.Request){
			"forgotten": func(*http.Request) {},
			"failed":    func(r *http.Request) { _ = tp.ClearCaveats(r, user(2)) },
			"passed":    func(r *http.Request) { Check(tp.ClearCaveats(r, user(1))) },
		} {
			server := NewTP()
			log, logged := CaptureLog()
			server.Strict, server.Log = true, log
			w := CallInit(server, body, func(w http.ResponseWriter, r *http.Request) {
				clear(r)
				respond(server, w, r)
			})
			stopped := clearing != "passed" && (name == "discharge" || name == "poll")
			Equal(t, name+" is stopped, with ClearCaveats "+clearing, w.Code == 500, stopped)
			if stopped {
				Has(t, logged.String(), "TP.Strict")
				Equal(t, "flows", flows(server), 0)
			}
		}
	}
}

func TestResponsesShareNoHeaderStorage(t *testing.T) {
	server := NewTP()
	f := StartFlow(server)
	for range 2 {
		for _, w := range []*httptest.ResponseRecorder{CallPoll(server, f.Poll), CallPoll(server, "unknown")} {
			for _, values := range w.Header() {
				Lacks(t, values[0], "edited")
				defer func(kept string) { values[0] = kept }(values[0])
				values[0] = "edited"
			}
		}
	}
}
