package service_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/cmd/tp/internal/service"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func newService() (*service.Service, *tp.TP, *strings.Builder) {
	third := NewTP()
	log, logged := CaptureLog()
	third.Log, third.Location = log, Location+"/auth"
	teapot := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) })
	s := service.ThirdParty(third, third.Handler(teapot, teapot), map[string]http.Handler{service.LoginPath: teapot})
	s.Ping = func(context.Context) error { return nil }
	return s, third, logged
}

func TestTheLogHasRoutesAndNoSecret(t *testing.T) {
	s, third, logged := newService()
	flow := StartFlow(third)
	for _, prefix := range []string{"", "/auth"} {
		for target, status := range map[string]int{
			"/login?next=" + flow.User + "&code=hunter2": 418, "/user/" + flow.User: 418, tp.PollPathPrefix + flow.Poll: 202,
			"/typo/" + flow.User + strings.Repeat("/long", 1000): 404, "/healthz": 200,
		} {
			Equal(t, prefix+target, Call(s, "GET", prefix+target, "").Code, status)
		}
	}
	Has(t, logged.String(), "route=/auth/login status=418", `/user/{secret}"`, "status=202")
	Lacks(t, logged.String(), flow.User, flow.Poll, "hunter2", "healthz", strings.Repeat("/long", 100))
}

func TestHealthFollowsTheStore(t *testing.T) {
	s, _, logged := newService()
	for _, err := range []error{nil, errors.New("down"), errors.New("down"), nil} {
		s.Ping = func(context.Context) error { return err }
		answer := Call(s, "GET", "/healthz", "")
		Equal(t, "status", answer.Code, map[bool]int{true: 200, false: 503}[err == nil])
		Lacks(t, answer.Body.String(), "down")
	}
	Equal(t, "lines", strings.Count(logged.String(), "the store is"), 2)
}

func TestAStopLosesNoRequest(t *testing.T) {
	s, third, _ := newService()
	s.StopDelay, third.MaxWait = time.Second, time.Hour
	routes, arrived, proceed := s.Handler, make(chan struct{}), make(chan struct{})
	s.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if arrived <- struct{}{}; r.URL.Path == "/login" {
			<-proceed
		} else {
			routes.ServeHTTP(w, r)
		}
	})
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))
	get := func(path string) <-chan *http.Response {
		answers := make(chan *http.Response, 1)
		go func() {
			r := Must(http.NewRequest("GET", "http://"+listener.Addr().String()+path, nil))
			r.Header.Set("Prefer", "wait=3600")
			answer := Must(http.DefaultClient.Do(r))
			Check(answer.Body.Close())
			answers <- answer
		}()
		return answers
	}
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	pollSecret := StartFlow(third).Poll
	go func() { ended <- s.Run(ctx, listener) }()
	held, slow := get(tp.PollPathPrefix+pollSecret), get("/login")
	<-arrived
	<-arrived

	stop()
	poll, health := <-held, <-get("/healthz")
	Equal(t, "the held poll", []any{poll.StatusCode, poll.Close}, []any{202, true})
	Equal(t, "health on a new connection", health.StatusCode, 503)
	Eventually(t, "it stops listening", func() bool {
		conn, err := net.Dial("tcp", listener.Addr().String())
		return err != nil || conn.Close() != nil
	})
	Equal(t, "ended with a request in hand", len(ended), 0)
	close(proceed)
	Equal(t, "that request", (<-slow).StatusCode, 200)
	NoError(t, <-ended)
}

func TestARequestThatAStopCutsOffIsLogged(t *testing.T) {
	s, _, logged := newService()
	ctx, stop := context.WithCancel(t.Context())
	s.FinishTime, s.Handler = 0, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		service.Note(r.Context(), logrus.Fields{"approval": "a1"}, true)
		stop()
		<-r.Context().Done()
		for range 1000 { // a stop that did not wait would be over first
			runtime.Gosched()
		}
		panic(http.ErrAbortHandler)
	})
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))
	conn := Must(net.Dial("tcp", listener.Addr().String()))
	defer func() { Check(conn.Close()) }()
	Must(io.WriteString(conn, "PUT /login HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n"))
	ErrorHas(t, s.Run(ctx, listener), "not answered")
	Has(t, logged.String(), "level=error", "approval=a1 cut_off=true method=PUT")
}
