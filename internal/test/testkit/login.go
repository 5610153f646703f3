package testkit

import (
	"context"
	"net/http"
	"time"

	"github.com/macfly-go/tp"
)

// ServeLogin runs a third party whose init takes a time, and asks for a visit unless
// there is a cookie. If it sets one, it does so on the poll that collects a result.
func ServeLogin(n *Network, initTime time.Duration, setsCookie bool) *ThirdParty {
	p := &ThirdParty{TP: NewTP()}
	handler := p.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.Inits.Add(time.Now())
		time.Sleep(initTime)
		if _, err := r.Cookie("session"); err == nil {
			p.RespondDischarge(w, r)
		} else {
			p.RespondUserInteractive(w, r)
		}
	}), nil)
	n.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
		if setsCookie && r.Method == http.MethodGet {
			w = cookieOn200{w}
		}
		handler.ServeHTTP(w, r)
	})
	return p
}

type cookieOn200 struct{ http.ResponseWriter }

func (w cookieOn200) WriteHeader(status int) {
	if status == http.StatusOK {
		http.SetCookie(w, &http.Cookie{Name: "session", Value: "1", Path: "/"})
	}
	w.ResponseWriter.WriteHeader(status)
}

// Tokens returns a header of so many tokens, each with a ticket of its own for p.
func (p *ThirdParty) Tokens(count int) string {
	tokens := make([]string, count)
	for i := range tokens {
		tokens[i] = Token(p.Caveat())
	}
	return Header(tokens...)
}

// Withdrawals records when flows are withdrawn at p from now on.
func Withdrawals(p *ThirdParty) *Recorder[time.Duration] {
	times, start := new(Recorder[time.Duration]), time.Now()
	p.OnEvent = func(_ context.Context, e tp.Event) {
		if e.Kind == tp.EventWithdrawn {
			times.Add(time.Since(start))
		}
	}
	return times
}
