package service

import (
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

// A response records its status. During a stop it also closes its connection, so that no
// proxy sends a request on a connection that is about to close.
type response struct {
	http.ResponseWriter
	stopping *atomic.Bool
	streams  bool
	status   int
}

func (r *response) WriteHeader(status int) {
	if r.stopping.Load() {
		r.Header().Set("Connection", "close")
	}
	r.status = status
	r.allowWrite()
	r.ResponseWriter.WriteHeader(status)
}

func (r *response) Write(p []byte) (int, error) {
	if r.status == 0 {
		r.WriteHeader(http.StatusOK)
	}
	r.allowWrite()
	return r.ResponseWriter.Write(p)
}

func (r *response) Unwrap() http.ResponseWriter { return r.ResponseWriter }

// allowWrite renews the write deadline of a stream. If that fails, the old one stands.
func (r *response) allowWrite() {
	if r.streams {
		_ = http.NewResponseController(r.ResponseWriter).SetWriteDeadline(time.Now().Add(writeTimeout))
	}
}

// An upload is a request's body whose deadline is renewed for each read.
type upload struct {
	io.ReadCloser
	control *http.ResponseController
	ended   bool // a deadline would now fall on net/http's own read, and cancel the request
}

func (u *upload) Read(p []byte) (int, error) {
	if !u.ended {
		_ = u.control.SetReadDeadline(time.Now().Add(readTimeout))
	}
	n, err := u.ReadCloser.Read(p)
	u.ended = err != nil
	return n, err
}
