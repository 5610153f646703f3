// Package service runs a third party or a gate as an HTTP service: with timeouts, an access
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
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/server/route"
)

const (
	readTimeout    = 10 * time.Second
	requestTimeout = 35 * time.Second // beyond the longest held poll
	writeTimeout   = 40 * time.Second
	idleTimeout    = 11 * time.Minute // longer than proxies use, so that they close first
	pingTimeout    = 2 * time.Second
	maxLoggedText  = 200
)

// A Service is used as a literal, and runs once.
type Service struct {
	Location   string
	Log        logrus.FieldLogger
	Handler    http.Handler
	HealthPath string
	Ping       func(context.Context) error

	// Route names a request in the log, with no secret.
	Route func(*http.Request) string

	// Streams applies the timeouts to each read and write, and none to a whole request.
	Streams bool

	// OnStop, if set, is called as a stop begins.
	OnStop func()

	// StopDelay is how long it goes on serving once the health check has begun to fail,
	// so that a load balancer can turn away before any connection is refused.
	StopDelay time.Duration

	// FinishTime is how long the requests in flight then have.
	FinishTime time.Duration

	inFlight            sync.RWMutex // each request holds it for reading, until its line is logged
	stopping, storeDown atomic.Bool
}

// Run serves until ctx ends and the requests in flight are answered.
func (s *Service) Run(ctx context.Context, listener net.Listener) error {
	requests, abandon := context.WithCancel(context.Background())
	defer abandon()
	server := &http.Server{
		Handler: s, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		ErrorLog: log.New(warnings{s.Log}, "", 0), BaseContext: func(net.Listener) context.Context { return requests },
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	s.Log.WithFields(logrus.Fields{"listen": listener.Addr().String(), "location": s.Location, "version": Version()}).Info("serving")
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	s.stopping.Store(true)
	s.Log.Info("stopping")
	if s.OnStop != nil {
		s.OnStop()
	}
	time.Sleep(s.StopDelay)
	ctx, cancel := context.WithTimeout(context.Background(), s.FinishTime)
	defer cancel()
	if server.Shutdown(ctx) == nil {
		return nil
	}
	err := server.Close()
	abandon()
	s.inFlight.Lock()
	defer s.inFlight.Unlock()
	return errors.Join(fmt.Errorf("some requests were not answered within %v", s.FinishTime), err)
}

// ServeHTTP logs one line for each request but the health check's.
func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	started, answer := time.Now(), &response{ResponseWriter: w, stopping: &s.stopping, streams: s.Streams}
	if _, path := route.Split(s.Location, r.URL.Path); path == s.HealthPath {
		s.serveHealth(answer, r)
		return
	}
	// The query is left out, since a sign-in's holds a page's link or the provider's code.
	fields := logrus.Fields{"method": safetext.Shorten(r.Method, maxLoggedText), "route": safetext.Shorten(s.Route(r), maxLoggedText)}
	s.inFlight.RLock()
	defer s.inFlight.RUnlock()
	line, whole := &logLine{fields, logrus.InfoLevel}, false
	defer func() { // even if the answer is aborted
		if answer.allowWrite(); !whole {
			fields["cut_off"] = true
		}
		fields["status"], fields["ms"] = cmp.Or(answer.status, http.StatusOK), time.Since(started).Milliseconds()
		s.Log.WithFields(fields).Log(line.level, "request")
	}()
	ctx := context.WithValue(r.Context(), logLineKey{}, line)
	if !s.Streams {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, requestTimeout)
		defer cancel()
	}
	if r = r.WithContext(ctx); s.Streams && r.Body != http.NoBody {
		r.Body = &upload{ReadCloser: r.Body, control: http.NewResponseController(w)}
	}
	s.Handler.ServeHTTP(answer, r)
	whole = true
	// The caller need not wait for the log. Flushing an answer of unknown length would make it chunked.
	if s.Streams && len(w.Header()["Content-Length"]) > 0 {
		_ = http.NewResponseController(w).Flush()
	}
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
		if !s.storeDown.Swap(true) {
			s.Log.WithError(err).Error("the store is away")
		}
		http.Error(w, "the store is away", http.StatusServiceUnavailable)
		return
	}
	if s.storeDown.Swap(false) {
		s.Log.Info("the store is back")
	}
	_, _ = fmt.Fprintln(w, "ok")
}

// warnings puts net/http's own lines in the structured log.
type warnings struct{ log logrus.FieldLogger }

func (w warnings) Write(line []byte) (int, error) {
	w.log.Warn(safetext.Redact(string(line)))
	return len(line), nil
}

// Version returns the module's version, as the go command stamped it: a tag, or else a
// pseudo-version with the commit. A build with neither is "(devel)".
func Version() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return "(unknown)"
	}
	return cmp.Or(info.Main.Version, "(devel)")
}
