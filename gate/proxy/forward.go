package proxy

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/internal/held"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	defaultTimeout = 5 * time.Minute
	dialTimeout    = 10 * time.Second
	flushInterval  = 50 * time.Millisecond
)

// newTransports returns one transport that reuses connections and one that does not. An approved
// request needs the second, since net/http may repeat a request that fails on a reused connection.
func (s *server) newTransports() (keepAlive, noKeepAlive *http.Transport) {
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		if s.socket != "" {
			network, address = "unix", s.socket
		}
		return (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
	}
	keepAlive = &http.Transport{
		DialContext: dial, TLSClientConfig: s.UpstreamTLS.Clone(), TLSHandshakeTimeout: dialTimeout,
		ResponseHeaderTimeout: cmp.Or(s.Timeout, defaultTimeout),
		IdleConnTimeout:       30 * time.Second, MaxIdleConnsPerHost: 128, DisableCompression: true,
	}
	noKeepAlive = keepAlive.Clone()
	noKeepAlive.DisableKeepAlives = true
	return keepAlive, noKeepAlive
}

// forwardPassed forwards a request that needs no approval.
func (c *call) forwardPassed() {
	c.forward(c.r, c.keepAlive, func(out *http.Request) { c.keepPassedHeaders(out.Header) })
}

// forwardApproved forwards a request from [held.AsApproved], with the headers that were pinned.
func (c *call) forwardApproved(approved *http.Request, pinned []string) {
	c.forward(approved, c.noKeepAlive, func(out *http.Request) {
		out.Header = approvedHeaders(approved.Header, pinned)
		out.Header.Set(headerApprovedBy, escapeNames(held.Approval(approved).ApprovedBy...))
	})
}

// forward sends the request to the upstream, and copies the answer back.
func (c *call) forward(r *http.Request, transport http.RoundTripper, chooseHeaders func(out *http.Request)) {
	relay := &relay{ResponseWriter: c.w}
	r = r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
		GotConn: func(httptrace.GotConnInfo) { relay.connected.Store(true) },
	}))
	whole, inMemory := r.Body.(memoryBody)
	if !inMemory && r.ContentLength != 0 && r.ProtoMajor == 1 {
		relay.uploading.Store(true)
		r.Body = &upload{r.Body, &relay.uploading}
	}
	reverse := httputil.ReverseProxy{
		Transport: transport, FlushInterval: flushInterval, BufferPool: &copyBuffers, ErrorLog: silent,
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(c.upstream)
			r.Out.URL.RawQuery = r.In.URL.RawQuery // ReverseProxy drops a query that it cannot parse
			r.Out.Trailer = nil
			if inMemory {
				r.Out.Body = io.NopCloser(whole.Reader)
			}
			if c.KeepHost {
				r.Out.Host = r.In.Host
			}
			chooseHeaders(r.Out)
			c.addOwnHeaders(r.Out.Header)
		},
		ModifyResponse: func(answer *http.Response) error {
			// Clients would take these for the gate's, and so believe that the request has not run.
			answer.Header.Del(wire.HeaderApprovalRequired)
			answer.Header.Del(wire.HeaderApprovalPending)
			c.rewriteLinks(answer)
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, r *http.Request, err error) {
			failure := c.upstreamFailure(r, err, relay.connected.Load())
			c.record.add(failure)
			c.answer(w, failure)
		},
	}
	reverse.ServeHTTP(relay, r)
}

var silent = log.New(io.Discard, "", 0)

func (c *call) addOwnHeaders(header http.Header) {
	header[headerCaller] = []string{escapeNames(c.caller.ID)}
	// A caller's own is here only if it was pinned, and then reviewers have approved that value.
	if header[headerProto] == nil {
		header[headerProto] = []string{c.location.Scheme}
	}
	if header[headerHost] == nil {
		header[headerHost] = []string{c.location.Host}
	}
	if c.Credential != nil {
		header[c.CredentialHeader] = []string{c.Credential()}
	}
}

// upstreamFailure tells only the log the cause, since that may name the upstream's address.
func (c *call) upstreamFailure(r *http.Request, err error, connected bool) *core.Outcome {
	cause, _, _ := strings.Cut(err.Error(), ` "`) // Go quotes a malformed answer, which may echo the credential
	failure := &core.Outcome{Status: http.StatusBadGateway, Message: "the upstream did not answer, and may have run the request", Cause: errors.New(cause)}
	if r.Context().Err() != nil {
		failure.Cause = core.ErrCallerLeft
	}
	if !connected {
		failure.Message = "the upstream cannot be reached, so the request did not run"
	} else if errors.Is(err, context.DeadlineExceeded) {
		failure.Status, failure.Message = http.StatusGatewayTimeout, "the upstream did not answer in time, and may have run the request"
	}
	switch {
	case held.Approval(r) == nil:
		failure.Message += "; no approval was used"
	case c.inSpan:
		failure.Message += "; its approval covers another try, until its time ends"
	default:
		failure.Message += "; its approval is used up, so another try needs a new one"
	}
	return failure
}

// escapeNames percent-encodes each name, so that none can pass for two.
func escapeNames(names ...string) string {
	escaped := make([]string, len(names))
	for i, name := range names {
		escaped[i] = url.PathEscape(name)
	}
	return strings.Join(escaped, ", ")
}

// A relay writes the upstream's answer to one request, and knows how far the request got.
type relay struct {
	http.ResponseWriter
	connected atomic.Bool // some of the request may have been sent
	uploading atomic.Bool // the caller's body has not been read to its end
}

func (r *relay) Unwrap() http.ResponseWriter { return r.ResponseWriter }

func (r *relay) WriteHeader(status int) {
	if status == http.StatusContinue { // net/http has sent its own, and some clients hang on a second
		return
	}
	if status >= http.StatusOK {
		if _, ok := r.Header()["Content-Type"]; !ok {
			r.Header()["Content-Type"] = nil // or net/http would guess one
		}
		if r.uploading.Load() {
			// Without full duplex, net/http would now discard the rest of the body. The upstream
			// may never read all of it, so the connection cannot carry another request.
			_ = http.NewResponseController(r.ResponseWriter).EnableFullDuplex()
			r.Header().Set("Connection", "close")
		}
	}
	r.ResponseWriter.WriteHeader(status)
}

// A memoryBody has been read in full. Given its Reader, net/http sends it in one write with the headers.
type memoryBody struct{ *bytes.Reader }

func (memoryBody) Close() error { return nil }

// An upload is a request's body that notes when it has ended.
type upload struct {
	io.ReadCloser
	unfinished *atomic.Bool
}

func (u *upload) Read(p []byte) (int, error) {
	n, err := u.ReadCloser.Read(p)
	if err == io.EOF {
		u.unfinished.Store(false)
	}
	return n, err
}

var copyBuffers bufferPool

type bufferPool struct{ pool sync.Pool }

const bufferSize = 32 << 10

func (b *bufferPool) Get() []byte {
	if buffer, ok := b.pool.Get().(*[bufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferSize)
}

func (b *bufferPool) Put(buffer []byte) { b.pool.Put((*[bufferSize]byte)(buffer)) }
