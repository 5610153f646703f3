package held

import (
	"bytes"
	"crypto/sha256"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/macfly-go/tp/internal/pin"
)

// minBoundary is the length of the shortest boundary that is taken for a random one.
const minBoundary = 8

// pin returns the digest that an approval of the request is bound to. For a span or a
// multipart body it adds a label to the context, so that the kinds never share a digest.
func (q *Request) pin(context ...string) []byte {
	r, headers := q.HTTP, pin.Headers(q.Headers)
	switch {
	case q.Span > 0:
		anyRequest := &http.Request{Host: r.Host, URL: new(url.URL), Header: r.Header}
		headers = slices.DeleteFunc(slices.Clone(headers), func(name string) bool { return len(r.Header[name]) == 0 || variesInSpan(name) })
		return pin.Digest(anyRequest, headers, nil, append(context, "span", q.Summary, q.Span.String())...)
	case q.boundary != "":
		anyBoundary, pieces := *r, sha256.New()
		anyBoundary.Header = maps.Clone(r.Header)
		anyBoundary.Header["Content-Type"] = strings.Split(r.Header.Get("Content-Type"), q.boundary)
		for piece := range bytes.SplitSeq(q.Body, []byte(q.boundary)) {
			sum := sha256.Sum256(piece)
			pieces.Write(sum[:])
		}
		return pin.Digest(&anyBoundary, headers, pieces.Sum(nil), append(context, "multipart")...)
	}
	return pin.Digest(r, headers, q.Body, context...)
}

// variesInSpan reports whether a header describes one request's body or target.
func variesInSpan(name string) bool {
	return strings.HasPrefix(name, "Content-") || strings.HasPrefix(name, "If-") || name == "Idempotency-Key"
}

// findBoundary returns the boundary of a multipart request that waits. Clients choose a new
// one for each try, so only the text around it is pinned.
func (q *Request) findBoundary() string {
	types := q.HTTP.Header["Content-Type"]
	if len(types) != 1 || q.Span > 0 || !q.Gate.Waits(q.approvalHeader()) {
		return ""
	}
	mediaType, params, _ := mime.ParseMediaType(types[0])
	if !strings.HasPrefix(mediaType, "multipart/") || len(params["boundary"]) < minBoundary {
		return ""
	}
	return params["boundary"]
}

// restoreBoundary puts back the boundary that reviewers saw, so that exactly those bytes run.
func (q *Request) restoreBoundary(shown string) {
	if shown == q.boundary {
		return
	}
	q.HTTP = q.HTTP.Clone(q.HTTP.Context())
	q.HTTP.Header.Set("Content-Type", strings.ReplaceAll(q.HTTP.Header.Get("Content-Type"), q.boundary, shown))
	q.Body = bytes.ReplaceAll(q.Body, []byte(q.boundary), []byte(shown))
	if q.HTTP.Header.Get("Content-Length") != "" {
		q.HTTP.Header.Set("Content-Length", strconv.Itoa(len(q.Body)))
	}
}
