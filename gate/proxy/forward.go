package proxy

import (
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

	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	defaultTimeout = 5 * time.Minute
	dialTimeout    = 10 * time.Second
	flushInterval  = 50 * time.Millisecond
)

// transports returns one transport that reuses connections and one that does not. An approved
// request needs the second, since net/http may repeat a request that fails on a reused connection.
func (p *Proxy) transports() (pooled, single *http.Transport) {
	pooled = &http.Transport{
		DialContext: (&net.Dialer{Timeout: dialTimeout}).DialContext, TLSHandshakeTimeout: dialTimeout,
		ResponseHeaderTimeout: cmp.Or(p.Timeout, defaultTimeout),
		IdleConnTimeout:       30 * time.Second, MaxIdleConnsPerHost: 128, DisableCompression: true,
	}
	single = pooled.Clone()
	single.DisableKeepAlives = true
	return pooled, single
}

// forward sends the request to the upstream with the given headers and the proxy's own, and
// copies the answer back.
func (p *Proxy) forward(w http.ResponseWriter, r *http.Request, transport http.RoundTripper, chooseHeaders func(*httputil.ProxyRequest)) {
	relay := &relay{ResponseWriter: w, proxy: p}
	r = r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
		GotConn: func(httptrace.GotConnInfo) { relay.connected.Store(true) },
	}))
	if r.ContentLength != 0 && r.ProtoMajor == 1 {
		relay.uploading.Store(true)
		r.Body = &upload{r.Body, &relay.uploading}
	}
	reverse := httputil.ReverseProxy{
		Transport: transport, FlushInterval: flushInterval, BufferPool: &copyBuffers, ErrorLog: silent,
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(p.Upstream)
			r.Out.URL.RawQuery = r.In.URL.RawQuery // ReverseProxy drops a query that it cannot parse
			r.Out.Trailer = nil
			chooseHeaders(r)
			p.addOwnHeaders(r)
		},
		ModifyResponse: func(answer *http.Response) error {
			answer.Header.Del(wire.HeaderApprovalRequired) // clients would take the upstream's ticket for ours
			p.rewriteLinks(answer)
			return nil
		},
		ErrorHandler: relay.fail,
	}
	reverse.ServeHTTP(relay, r)
}

var silent = log.New(io.Discard, "", 0)

func (p *Proxy) addOwnHeaders(r *httputil.ProxyRequest) {
	header := r.Out.Header
	header[headerCaller] = []string{escapeNames(p.Caller(r.In))}
	header[headerProto], header[headerHost] = []string{p.Location.Scheme}, []string{p.Location.Host}
	if p.Credential != nil {
		header["Authorization"] = []string{p.Credential()}
	}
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
	proxy     *Proxy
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

// fail answers a request that the upstream did not. Only the log gets the cause, which may
// name the upstream's address.
func (r *relay) fail(w http.ResponseWriter, request *http.Request, err error) {
	cause, _, _ := strings.Cut(err.Error(), ` "`) // Go quotes a malformed answer, which may echo the credential
	r.proxy.note(request, "error", safetext.Redact(cause))
	status, message := http.StatusBadGateway, "the upstream did not answer, and may have run the request"
	if !r.connected.Load() {
		message = "the upstream cannot be reached, so the request did not run"
	} else if errors.Is(err, context.DeadlineExceeded) {
		status, message = http.StatusGatewayTimeout, "the upstream did not answer in time, and may have run the request"
	}
	if id, _ := gate.Approval(request); id != "" {
		message += "; its approval is used up, so another try needs a new one"
	} else {
		message += "; no approval was used"
	}
	wire.WriteError(w, status, message)
}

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
