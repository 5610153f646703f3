package testkit

import (
	"fmt"
	"net/http"
	"time"

	"github.com/superfly/macaroon"
)

// Respond returns a handler with a fixed answer. The headers are pairs.
func Respond(status int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(headers); i += 2 {
			w.Header().Set(headers[i], headers[i+1])
		}
		w.WriteHeader(status)
		_, _ = w.Write([]byte(body))
	}
}

func DischargeFor(caveat *macaroon.Caveat3P) http.HandlerFunc {
	return Respond(200, fmt.Sprintf(`{"discharge":%q}`, Discharge(Key, caveat)))
}

func Drop(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

func Hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// Script serves the handlers one a request, and the last from then on.
func Script(seen *Recorder[*http.Request], handlers ...http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		handlers[min(seen.Add(r), len(handlers))-1](w, r)
	}
}

var Undecided = Respond(202, "")

// A ScriptedPeer is a scripted third party that never holds a poll. It answers init with
// a poll URL, and records when each poll comes.
type ScriptedPeer struct {
	Token string
	Polls Recorder[*http.Request]
	Times Recorder[time.Duration]
	Done  http.HandlerFunc
}

func NewPeer() *ScriptedPeer {
	caveat := Caveat(Key, Location)
	return &ScriptedPeer{Token: Token(caveat), Done: DischargeFor(caveat)}
}

func (p *ScriptedPeer) Serve(n *Network, polls ...http.HandlerFunc) {
	start := time.Now()
	n.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == "POST" {
			Respond(201, `{"poll_url":"/p"}`)(w, r)
			return
		}
		p.Times.Add(time.Since(start))
		Script(&p.Polls, polls...)(w, r)
	})
}

// Until serves one handler for a time, and another from then on.
func Until(d time.Duration, before, after http.HandlerFunc) http.HandlerFunc {
	end := time.Now().Add(d)
	return func(w http.ResponseWriter, r *http.Request) {
		if time.Now().Before(end) {
			before(w, r)
		} else {
			after(w, r)
		}
	}
}
