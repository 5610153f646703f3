// Package proxy is the reverse proxy of tp gate: which requests are held, and what the
// upstream gets of them.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	headerCaller     = "X-Tp-Caller"
	headerApprovedBy = "X-Tp-Approved-By"
	headerProto      = "X-Forwarded-Proto"
	headerHost       = "X-Forwarded-Host"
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
	Credential         func() string // the upstream's Authorization value; nil sends none
	Timeout            time.Duration // until the upstream's answer begins; zero means five minutes
	Rules              Rules
	Headers            []string                        // those that Hold pins beyond its own
	Hold               func(http.Handler) http.Handler // a gate's middleware
	Caller             func(*http.Request) string
	Note               func(ctx context.Context, name string, value any) // adds to the log, if set
}

func (p *Proxy) note(r *http.Request, name string, value any) {
	if p.Note != nil {
		p.Note(r.Context(), name, value)
	}
}

// Handler returns the proxy at work.
func (p *Proxy) Handler() http.Handler {
	pooled, single := p.transports()
	held := p.Hold(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { p.forward(w, r, single, p.keepHeld) }))
	rules := p.Rules.Under(p.Location.Path, p.Upstream.Path)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch err := check(r); {
		case err != nil:
			wire.WriteError(w, http.StatusBadRequest, err.Error())
		case rules.Holds(r):
			p.note(r, "held", true)
			r.Host = p.Location.Host // the upstream never gets the caller's, so it could only mislead reviewers
			held.ServeHTTP(w, r)
		default:
			p.forward(w, r, pooled, p.keepPassed)
		}
	})
}

// check refuses what could not be forwarded as it was sent, or mean what it seems to.
func check(r *http.Request) error {
	switch {
	case leavesHTTP(r) || r.Method == http.MethodConnect:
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

// httpUpgrades matches offers to carry on with HTTP in another form, which a server may ignore.
var httpUpgrades = regexp.MustCompile(`(?i)^((h2c?|(http|tls)/[\d.]+)[ \t,]*)+$`)

func leavesHTTP(r *http.Request) bool {
	return slices.ContainsFunc(r.Header["Upgrade"], func(offer string) bool { return !httpUpgrades.MatchString(offer) })
}

func (p *Proxy) keepPassed(r *httputil.ProxyRequest) {
	for name := range r.Out.Header {
		if as := asCGI(name); slices.Contains(ours, as) || as == headerProto || as == headerHost {
			delete(r.Out.Header, name)
		}
	}
	for _, name := range []string{"Connection", "Upgrade", "Expect"} { // the gate has answered these itself
		delete(r.Out.Header, name)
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
	r.Out.Header.Set(headerApprovedBy, escapeNames(approvedBy...))
}
