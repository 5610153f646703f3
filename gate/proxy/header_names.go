package proxy

import "github.com/macfly-go/tp/internal/wire"

// The headers that the proxy sets for the upstream.
const (
	headerCaller     = "X-Tp-Caller"
	headerApprovedBy = "X-Tp-Approved-By"
	headerProto      = "X-Forwarded-Proto"
	headerHost       = "X-Forwarded-Host"
)

// In these lists, a final hyphen stands for every name that begins so.
var (
	// ownHeaders are for the proxy or from it. The upstream never gets a caller's.
	ownHeaders = []string{"Authorization", wire.HeaderApproval, wire.HeaderApprovalReason, headerCaller, headerApprovedBy}

	// linkHeaders tell the upstream how to write its own URLs. It gets a caller's only if that is pinned.
	linkHeaders = []string{headerProto, headerHost, "X-Forwarded-Port", "X-Forwarded-Prefix", "X-Forwarded-Scheme", "X-Forwarded-Ssl"}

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

	// credentialHeaders are dropped from a held request, since reviewers would see them.
	credentialHeaders = []string{
		"Api-Key", "Apikey", "Cf-Access-", "Cf-Aig-Authorization", "Cookie", "Cookie2", "Dd-Api-Key", "Dd-Application-Key", "Dpop",
		"Fastly-Key", "Fastly-Otp", "Job-Token", "Npm-Otp",
		"Ocp-Apim-Subscription-Key", "Private-Token", "X-Access-Token", "X-Amz-Security-Token", "X-Amzn-Oidc-", "X-Api-Key",
		"X-Api-Token", "X-Auth-Key", "X-Auth-Request-", "X-Auth-Token", "X-Auth-User-Service-Key", "X-Consul-Token", "X-Csrf-Token", "X-Csrftoken",
		"X-Functions-Key", "X-Github-Otp", "X-Goog-Api-Key", "X-Goog-Iap-Jwt-Assertion", "X-Ms-Token-", "X-Nomad-Token",
		"X-Registry-Auth", "X-Registry-Config", "X-Serverless-Authorization", "X-Vault-Token", "X-Xsrf-Token",
	}

	// transientHeaders differ between tries of one request, or say only how it travelled. They
	// are dropped, and nobody is told.
	transientHeaders = []string{
		// Tracing and request IDs.
		"B3", "Baggage", "Correlation-Context", "Correlation-Id", "Date", "Elastic-Apm-Traceparent", "Grpc-Trace-Bin", "Newrelic",
		"Ot-Tracer-", "Request-Context", "Request-Id", "Sentry-Trace", "Traceparent", "Tracestate", "Uber-Trace-Id", "X-B3-",
		"X-Cloud-Trace-Context", "X-Correlation-Id", "X-Datadog-", "X-Ot-Span-Context", "X-Request-Id", "X-Trace-Id", "X-Unique-Id",
		// Proxies and load balancers in front. Their makers' APIs have headers that begin alike.
		"Cdn-Loop", "Cf-Connecting-Ip", "Cf-Ipcountry", "Cf-Ray", "Cf-Visitor", "Cloudfront-Forwarded-Proto", "Cloudfront-Viewer-",
		"Fastly-Client-Ip", "Fastly-Ff", "Fastly-Ssl", "Fly-Client-Ip", "Fly-Forwarded-", "Fly-Region", "Fly-Request-Id",
		"Fly-Traceparent", "Fly-Tracestate", "Forwarded", "True-Client-Ip", "Via", "X-Amz-Cf-Id", "X-Amzn-Trace-Id", "X-Appgw-Trace-Id",
		"X-Arr-Log-Id", "X-Azure-Clientip", "X-Azure-Fdid", "X-Azure-Ref", "X-Azure-Requestchain", "X-Azure-Socketip", "X-Client-Ip",
		"X-Envoy-Attempt-Count", "X-Envoy-Decorator-Operation", "X-Envoy-Expected-Rq-Timeout-Ms", "X-Envoy-External-Address",
		"X-Envoy-Internal", "X-Envoy-Peer-Metadata", "X-Envoy-Peer-Metadata-Id", "X-Forwarded-", "X-Original-Forwarded-For",
		"X-Original-Host", "X-Queue-Start", "X-Real-Ip", "X-Request-Start", "X-Scheme", "X-Timer", "X-Varnish",
		// Clients: kubectl, npm, Java, browsers, and SDKs that count their retries.
		"Kubectl-Command", "Kubectl-Session", "Npm-Auth-Type", "Npm-Command", "Npm-In-Ci", "Npm-Scope", "Npm-Session", "Pacote-",
		"Http2-Settings", "Priority", "Referer", "Sec-Ch-", "Sec-Fetch-Mode", "Amz-Sdk-", "X-Stainless-",
	}

	// pathOverrideHeaders are those by which some servers let a request name another path.
	pathOverrideHeaders = []string{"X-Original-Url", "X-Rewrite-Url"}
)
