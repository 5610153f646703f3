package proxy

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/wire"
)

// The headers that the proxy sets for the upstream.
const (
	headerCaller     = "X-Tp-Caller"
	headerApprovedBy = "X-Tp-Approved-By"
	headerProto      = "X-Forwarded-Proto"
	headerHost       = "X-Forwarded-Host"
)

var (
	// ownHeaders are for the proxy or from it. The upstream never gets a caller's.
	ownHeaders = []string{"Authorization", wire.HeaderApproval, wire.HeaderApprovalReason, headerCaller, headerApprovedBy}

	// hopByHopHeaders belong to one connection, or are written by net/http.
	hopByHopHeaders = []string{
		"Connection", "Content-Length", "Expect", "Host", "Keep-Alive", "Proxy-Authorization", "Proxy-Connection",
		"Te", "Trailer", "Transfer-Encoding", "Upgrade",
	}

	// harmlessHeaders choose only the form of the answer, so they are forwarded and not pinned.
	harmlessHeaders = []string{"Accept", "Accept-Charset", "Accept-Encoding", "Accept-Language", "User-Agent"}

	// preconditionHeaders are pinned even when they are absent. Approvals outlive a deploy, and
	// their digests include these names, so the list must not change.
	preconditionHeaders = []string{"Content-Range", "If-Match", "If-None-Match", "If-Unmodified-Since"}

	// pathOverrideHeaders are those by which some servers let a request name another path.
	pathOverrideHeaders = []string{"X-Original-Url", "X-Rewrite-Url"}
)

func (s *server) checkHeaders() error {
	for _, name := range s.Gate.Headers {
		switch {
		case !httpguts.ValidHeaderFieldName(name):
			return errors.New("a header to pin must be one header's name, with no colon or value")
		case slices.Contains(ownHeaders, asCGI(name)), slices.Contains(hopByHopHeaders, asCGI(name)):
			return fmt.Errorf("the upstream never gets a caller's %s, so it cannot be pinned", name)
		}
	}
	return nil
}

// pinnedHeaders returns the names of the headers that an approval is bound to, and that reviewers see.
func (c *call) pinnedHeaders() []string {
	return pin.Headers(slices.Concat(preconditionHeaders, c.Gate.Headers))
}

// keepPassedHeaders removes from a passed request what only the proxy may set, or has dealt with.
func (s *server) keepPassedHeaders(header http.Header) {
	for sent := range header {
		name := asCGI(sent)
		if slices.Contains(ownHeaders, name) || name == headerProto || name == headerHost || name == "Connection" || name == "Upgrade" || name == "Expect" {
			delete(header, sent)
		}
	}
}

// approvedHeaders returns all that the upstream gets of an approved request's headers.
func approvedHeaders(sent http.Header, pinned []string) http.Header {
	header := http.Header{}
	for _, name := range slices.Concat(harmlessHeaders, pin.Headers(pinned)) {
		if values, ok := sent[name]; ok {
			header[name] = values
		}
	}
	return header
}

func hasHeader(r *http.Request, names []string) bool {
	for sent := range r.Header {
		if slices.Contains(names, asCGI(sent)) {
			return true
		}
	}
	return false
}

// asCGI returns a header's name as it is read by servers that take any punctuation for a hyphen.
func asCGI(name string) string {
	return http.CanonicalHeaderKey(strings.Map(func(r rune) rune {
		switch r {
		case '_', '.', '!', '#', '$', '%', '&', '\'', '*', '+', '^', '`', '|', '~':
			return '-'
		}
		return r
	}, name))
}
