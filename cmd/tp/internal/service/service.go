// Package service runs a third party as an HTTP service: with timeouts, an access
// log, a health check and a graceful stop.
package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/server/route"
)

// LoginPath is where people sign in, below the location.
const LoginPath = "/login"

const (
	healthPath = "/healthz"

	readTimeout    = 10 * time.Second
	requestTimeout = 35 * time.Second // beyond the longest held poll
	writeTimeout   = 40 * time.Second
	idleTimeout    = 11 * time.Minute // beyond the proxies', so that they are the side that closes
	pingTimeout    = 2 * time.Second
	finishTimeout  = 10 * time.Second
	maxLoggedText  = 200
)

// A Service is used as a literal, with all its fields, and runs once.
type Service struct {
	TP           *tp.TP       // with a Log
	Flows, Login http.Handler // Flows gets every path but the login's and the health check's
	Ping         func(context.Context) error

	// StopDelay is how long it goes on serving once the health check has begun to fail,
	// so that a load balancer can turn away before any connection is refused.
	StopDelay time.Duration

	stopping, storeAway atomic.Bool
}

// Run serves until ctx ends and the requests in hand are answered.
func (s *Service) Run(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler: s, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		ErrorLog: log.New(warnings{s.TP.Log}, "", 0),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	s.TP.Log.WithFields(logrus.Fields{"listen": listener.Addr().String(), "location": s.TP.Location}).Info("serving")
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	s.stopping.Store(true)
	s.TP.Log.Info("stopping")
	s.TP.Drain()
	time.Sleep(s.StopDelay)
	ctx, cancel := context.WithTimeout(context.Background(), finishTimeout)
	defer cancel()
	if err := server.Shutdown(ctx); err != nil {
		return errors.Join(fmt.Errorf("some requests were not answered within %v", finishTimeout), server.Close())
	}
	return nil
}

// ServeHTTP takes each path with the location's in front or, from a proxy that
// strips that, without.
func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	started, answer := time.Now(), &response{ResponseWriter: w, stopping: &s.stopping}
	ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
	defer cancel()
	r = r.WithContext(ctx)
	switch _, path := route.Split(s.TP.Location, r.URL.Path); path {
	case healthPath:
		s.serveHealth(answer, r)
		return
	case LoginPath:
		s.Login.ServeHTTP(answer, r)
	default:
		s.Flows.ServeHTTP(answer, r)
	}
	// Never the query: the login's has a page's link, or the provider's code.
	s.TP.Log.WithFields(logrus.Fields{
		"method": safetext.Shorten(r.Method, maxLoggedText), "route": safetext.Shorten(s.TP.Route(r), maxLoggedText),
		"status": cmp.Or(answer.status, http.StatusOK), "ms": time.Since(started).Milliseconds(),
	}).Info("request")
}

// serveHealth logs only changes, since it is asked all the time.
func (s *Service) serveHealth(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if s.stopping.Load() {
		http.Error(w, "stopping", http.StatusServiceUnavailable)
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), pingTimeout)
	defer cancel()
	if err := s.Ping(ctx); err != nil {
		if !s.storeAway.Swap(true) {
			s.TP.Log.WithError(err).Error("the store is away")
		}
		http.Error(w, "the store is away", http.StatusServiceUnavailable)
		return
	}
	if s.storeAway.Swap(false) {
		s.TP.Log.Info("the store is back")
	}
	_, _ = fmt.Fprintln(w, "ok")
}

// A response notes its status. During a stop it also ends its connection, so that a
// proxy holds none that might close just as it sends a request.
type response struct {
	http.ResponseWriter
	stopping *atomic.Bool
	status   int
}

func (r *response) WriteHeader(status int) {
	if r.stopping.Load() {
		r.Header().Set("Connection", "close")
	}
	r.status = status
	r.ResponseWriter.WriteHeader(status)
}

func (r *response) Write(p []byte) (int, error) {
	if r.status == 0 {
		r.WriteHeader(http.StatusOK)
	}
	return r.ResponseWriter.Write(p)
}

func (r *response) Unwrap() http.ResponseWriter { return r.ResponseWriter }

// warnings puts net/http's own lines in the structured log.
type warnings struct{ log logrus.FieldLogger }

func (w warnings) Write(line []byte) (int, error) {
	w.log.Warn(safetext.Redact(string(line)))
	return len(line), nil
}
