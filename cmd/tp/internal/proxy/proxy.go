// Package proxy is the reverse proxy of tp gate: which requests are held, and what the
// upstream gets of them.
package proxy

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/macfly-go/tp/cmd/tp/internal/service"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	headerCaller     = "X-Tp-Caller"
	headerApprovedBy = "X-Tp-Approved-By"

	dialTimeout   = 10 * time.Second
	answerTimeout = 5 * time.Minute // until the answer begins
	flushInterval = 50 * time.Millisecond
)

var (
	// ours never come from a caller.
	ours = []string{"Authorization", wire.HeaderApproval, headerCaller, headerApprovedBy}
	// harmless choose only the form of the answer, so a held request keeps them unpinned.
	harmless = []string{"Accept", "Accept-Charset", "Accept-Encoding", "Accept-Language", "User-Agent"}
	// hopByHop belong to one connection, or are written by net/http.
	hopByHop = []string{
		"Connection", "Content-Length", "Expect", "Host", "Keep-Alive", "Proxy-Authorization", "Proxy-Connection",
		"Te", "Trailer", "Transfer-Encoding", "Upgrade",
	}
)

// Conditions are headers that narrow a request. They must be pinned: one that was dropped
// would have it do more than was asked.
var Conditions = []string{"Content-Range", "If-Match", "If-None-Match", "If-Unmodified-Since"}

// CheckHeader says why a header cannot be pinned and forwarded, if so.
func CheckHeader(name string) error {
	switch {
	case !httpguts.ValidHeaderFieldName(name):
		return errors.New("it must be one header's name, with no colon or value")
	case slices.Contains(ours, asCGI(name)), slices.Contains(hopByHop, asCGI(name)):
		return fmt.Errorf("the upstream never gets a caller's %s", name)
	}
	return nil
}

// A Proxy is used as a literal, behind whatever authenticates its callers.
type Proxy struct {
	Location, Upstream *url.URL
	Authorization      string // for the upstream; empty sends none
	Rules              Rules
	Headers            []string                        // those that Hold pins beyond its own
	Hold               func(http.Handler) http.Handler // a gate's middleware
	Caller             func(*http.Request) string
}

// Handler returns the proxy at work.
func (p *Proxy) Handler() http.Handler {
	pooled := &http.Transport{
		DialContext: (&net.Dialer{Timeout: dialTimeout}).DialContext, TLSHandshakeTimeout: dialTimeout, ResponseHeaderTimeout: answerTimeout,
		IdleConnTimeout: 30 * time.Second, MaxIdleConnsPerHost: 128, DisableCompression: true,
	}
	single := pooled.Clone()
	single.DisableKeepAlives = true // net/http may repeat a request that fails on a reused connection
	passed, held := p.forwarder(pooled, p.keepPassed), p.Hold(p.forwarder(single, p.keepHeld))
	rules := p.Rules.Under(p.Location.Path, p.Upstream.Path)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch err := check(r); {
		case err != nil:
			wire.WriteError(w, http.StatusBadRequest, err.Error())
		case rules.Holds(r):
			service.Note(r.Context(), "held", true)
			r.Host = p.Location.Host // the upstream never gets the caller's, so it could only mislead reviewers
			held.ServeHTTP(w, r)
		default:
			passed.ServeHTTP(w, r)
		}
	})
}

// check refuses what could not be forwarded as it was sent, or mean what it seems to.
func check(r *http.Request) error {
	switch {
	case len(r.Header["Upgrade"]) > 0 || r.Method == http.MethodConnect:
		return errors.New("the gate takes no Upgrade or CONNECT, as nobody could approve what follows one; send plain HTTP/1.1")
	case strings.EqualFold(r.Method, http.MethodTrace) || strings.EqualFold(r.Method, "TRACK"):
		return errors.New("the gate takes no TRACE, whose answer would hold the upstream's credential")
	case !strings.HasPrefix(r.RequestURI, "/") || r.RequestURI != r.URL.RequestURI() || strings.Contains(r.RequestURI, "#"):
		return errors.New("the target cannot be forwarded as it was sent: give a path and a query, and percent-encode any other character")
	case climbs(r.URL.Path):
		return errors.New(`the path has a "." or ".." segment, which servers read in different ways`)
	}
	return nil
}

func (p *Proxy) keepPassed(r *httputil.ProxyRequest) {
	for name := range r.Out.Header {
		if slices.Contains(ours, asCGI(name)) {
			delete(r.Out.Header, name)
		}
	}
}

// keepHeld goes by the request as it came, since ReverseProxy has dropped what Connection names.
func (p *Proxy) keepHeld(r *httputil.ProxyRequest) {
	r.Out.Header = http.Header{}
	for _, name := range slices.Concat(harmless, pin.Headers(p.Headers)) {
		if values, ok := r.In.Header[name]; ok {
			r.Out.Header[name] = values
		}
	}
	_, approvedBy := gate.Approval(r.In)
	r.Out.Header.Set(headerApprovedBy, list(approvedBy...))
}

// list percent-encodes each name, so that none can pass for two.
func list(names ...string) string {
	escaped := make([]string, len(names))
	for i, name := range names {
		escaped[i] = url.PathEscape(name)
	}
	return strings.Join(escaped, ", ")
}

func (p *Proxy) forwarder(transport http.RoundTripper, keepHeaders func(*httputil.ProxyRequest)) http.Handler {
	return &httputil.ReverseProxy{
		Transport: transport, FlushInterval: flushInterval, BufferPool: new(buffers),
		ErrorHandler: badGateway, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(p.Upstream)
			r.Out.URL.RawQuery, r.Out.Trailer = r.In.URL.RawQuery, nil // ReverseProxy drops a query that it cannot parse
			keepHeaders(r)
			r.Out.Header.Set(headerCaller, list(p.Caller(r.In)))
			if p.Authorization != "" {
				r.Out.Header.Set("Authorization", p.Authorization)
			}
		},
		ModifyResponse: func(answer *http.Response) error {
			answer.Header.Del(wire.HeaderApprovalRequired) // clients would take the upstream's ticket for ours
			p.redirectHere(answer)
			return nil
		},
	}
}

// redirectHere turns a Location below the upstream's URL into one below the gate's.
func (p *Proxy) redirectHere(answer *http.Response) {
	to, err := answer.Location()
	if err != nil {
		return
	}
	rest, ok := strings.CutPrefix(to.String(), strings.TrimRight(p.Upstream.String(), "/")+"/")
	if !ok {
		return
	}
	target, base := "/"+rest, strings.TrimRight(p.Location.EscapedPath(), "/")
	if !isBelow(target, base, "/?#") { // a proxy in front strips it
		target = base + target
	}
	answer.Header.Set("Location", p.Location.Scheme+"://"+p.Location.Host+target)
}

func badGateway(w http.ResponseWriter, r *http.Request, err error) {
	cause, _, _ := strings.Cut(err.Error(), ` "`) // Go quotes a malformed answer, which may echo the credential
	service.Note(r.Context(), "error", safetext.Redact(cause))
	message := "the upstream did not answer, and may have run the request"
	if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Op == "dial" {
		message = "the upstream cannot be reached, so the request did not run"
	}
	if id, _ := gate.Approval(r); id != "" {
		message += "; its approval is used up, so another try needs a new one"
	} else {
		message += "; no approval was used"
	}
	wire.WriteError(w, http.StatusBadGateway, message)
}

type buffers struct{ pool sync.Pool }

const bufferSize = 32 << 10

func (b *buffers) Get() []byte {
	if buffer, ok := b.pool.Get().(*[bufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferSize)
}

func (b *buffers) Put(buffer []byte) { b.pool.Put((*[bufferSize]byte)(buffer)) }
