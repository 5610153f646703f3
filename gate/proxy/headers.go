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

	// narrowingHeaders are the other standard ones without which a request would do more than
	// was asked. They are pinned when present.
	narrowingHeaders = []string{
		"Content-Digest", "Content-Md5", "Depth", "Destination", "Digest", "If", "If-Modified-Since", "If-Range",
		"If-Schedule-Tag-Match", "Lock-Token", "Overwrite", "Prefer", "Range", "Repr-Digest", "Timeout",
	}

	// transientHeaders differ between tries of one request, or say only how it travelled. They
	// are dropped without a word. A final hyphen stands for every name that begins so.
	transientHeaders = []string{
		// Tracing and request IDs.
		"B3", "Baggage", "Correlation-Context", "Correlation-Id", "Date", "Elastic-Apm-Traceparent", "Grpc-Trace-Bin", "Newrelic",
		"Ot-Tracer-", "Request-Context", "Request-Id", "Sentry-Trace", "Traceparent", "Tracestate", "Uber-Trace-Id", "X-B3-",
		"X-Cloud-Trace-Context", "X-Correlation-Id", "X-Datadog-", "X-Ot-Span-Context", "X-Request-Id", "X-Trace-Id", "X-Unique-Id",
		// Proxies and load balancers in front.
		"Cdn-Loop", "Cf-", "Cloudfront-", "Fastly-", "Fly-", "Forwarded", "True-Client-Ip", "Via", "X-Amz-Cf-Id", "X-Amzn-Trace-Id",
		"X-Appgw-Trace-Id", "X-Arr-Log-Id", "X-Azure-Ref", "X-Client-Ip", "X-Envoy-", "X-Forwarded-", "X-Original-Forwarded-For",
		"X-Queue-Start", "X-Real-Ip", "X-Request-Start", "X-Scheme", "X-Timer", "X-Varnish",
		// Clients: kubectl, npm, Java, browsers, and SDKs that count their retries.
		"Kubectl-Command", "Kubectl-Session", "Npm-Auth-Type", "Npm-Command", "Npm-In-Ci", "Npm-Scope", "Npm-Session", "Pacote-",
		"Http2-Settings", "Priority", "Referer", "Sec-Ch-", "Sec-Fetch-Mode", "Amz-Sdk-", "X-Stainless-",
	}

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

// sortHeaders returns the names of a held request's headers: those that an approval is bound
// to and reviewers see, and those that are dropped and might be missed.
func (c *call) sortHeaders() (pinned, dropped []string) {
	always := pin.Headers(slices.Concat(preconditionHeaders, c.Gate.Headers))
	pinned = slices.Clone(always)
	for sent := range c.r.Header {
		switch name := asCGI(sent); {
		case slices.Contains(always, sent), slices.Contains(harmlessHeaders, sent):
		case slices.Contains(ownHeaders, name), slices.Contains(hopByHopHeaders, name), isListed(transientHeaders, name):
		case slices.Contains(narrowingHeaders, sent):
			pinned = append(pinned, sent)
		default:
			dropped = append(dropped, sent)
		}
	}
	slices.Sort(dropped)
	return pin.Headers(pinned), dropped
}

func isListed(list []string, name string) bool {
	return slices.ContainsFunc(list, func(listed string) bool {
		return name == listed || strings.HasSuffix(listed, "-") && strings.HasPrefix(name, listed)
	})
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
