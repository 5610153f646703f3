package tp_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/cookiejar"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/testkit"
)

// person approves each page after a delay, and records when they were prompted.
func person(p *thirdParty, delay time.Duration) (tp.ClientOption, *recorder[time.Duration]) {
	prompts, start := new(recorder[time.Duration]), time.Now()
	return tp.WithUserURLCallback(func(_ context.Context, url string) error {
		prompts.add(time.Since(start))
		time.AfterFunc(delay, func() { _ = p.approve(url, Window(0, time.Hour)) })
		return nil
	}), prompts
}

// serveLogin runs a third party that sets a cookie on polls, and takes it for a login.
func serveLogin(n *Network) *thirdParty {
	p := &thirdParty{TP: newTP()}
	handler := p.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := r.Cookie("session"); err == nil {
			p.RespondDischarge(w, r)
		} else {
			p.RespondUserInteractive(w, r)
		}
	}), nil)
	n.Handle(location, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == "GET" {
			http.SetCookie(w, &http.Cookie{Name: "session", Value: "1", Path: "/"})
		}
		handler.ServeHTTP(w, r)
	})
	return p
}

func withJar(n *Network) tp.ClientOption {
	h := n.Client()
	h.Jar = Must(cookiejar.New(nil))
	return tp.WithHTTP(h)
}

func TestPromptsComeOneAtATime(t *testing.T) {
	bubble(t, func(t *testing.T, n *Network) {
		const s = time.Second
		p, colleague := serveLogin(n), serveTP(n, "https://colleague.example.test", approveAfter(25*s, time.Hour))
		callback, prompts := person(p, 10*s)
		start := time.Now()
		mustFetch(t, newClient(n, callback), Header(Token(p.caveat()), Token(p.caveat()), Token(p.caveat(), colleague.caveat())))
		Equal(t, "prompts", prompts.all(), []time.Duration{0, 10 * s, 20 * s})
		Equal(t, "time taken", time.Since(start), 30*s)
	})
}

func TestOneLoginServesAllTickets(t *testing.T) {
	bubble(t, func(t *testing.T, n *Network) {
		p := serveLogin(n)
		callback, prompts := person(p, 10*time.Second)
		mustFetch(t, newClient(n, callback, withJar(n)), Header(Token(p.caveat()), Token(p.caveat()), Token(p.caveat())))
		Equal(t, "prompts", prompts.count(), 1)
	})
}

func TestPromptThatCannotHappen(t *testing.T) {
	bubble(t, func(t *testing.T, n *Network) {
		token, start := Token(serveTP(n, location, askForVisit).caveat()), time.Now()
		_, err := newClient(n).FetchDischargeTokens(t.Context(), token)
		ErrorIs(t, err, tp.ErrMissingUserURLCallback)

		noBrowser := errors.New("no browser")
		_, err = newClient(n, tp.WithUserURLCallback(func(context.Context, string) error { return noBrowser })).FetchDischargeTokens(t.Context(), token)
		ErrorIs(t, err, noBrowser)
		Equal(t, "time taken", time.Since(start), 0)
	})
}
