package held

import (
	"bytes"
	"crypto/sha256"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/macfly-go/tp/internal/pin"
)

// pin returns the digest that an approval of the request is bound to. A digest of another
// kind has a longer context, so that it cannot equal a plain request's.
func (q *Request) pin(context ...string) []byte {
	r, headers := q.HTTP, pin.Headers(q.Headers)
	if q.Span > 0 {
		anyRequest := &http.Request{Host: r.Host, URL: new(url.URL), Header: r.Header}
		headers = slices.DeleteFunc(slices.Clone(headers), func(name string) bool { return len(r.Header[name]) == 0 || variesInSpan(name) })
		return pin.Digest(anyRequest, headers, nil, append(context, "span", q.Summary, q.Span.String())...)
	}
	// A client picks a new boundary each time that it sends a multipart form.
	if parts := formParts(r, q.Body); parts != nil && q.Gate.Waits(q.approval()) {
		anyBoundary := *r
		anyBoundary.Header = maps.Clone(r.Header)
		delete(anyBoundary.Header, "Content-Type")
		return pin.Digest(&anyBoundary, headers, nil, slices.Concat(context, []string{"multipart"}, parts)...)
	}
	return pin.Digest(r, headers, q.Body, context...)
}

// variesInSpan reports whether a header describes one request's body or target.
func variesInSpan(name string) bool {
	return strings.HasPrefix(name, "Content-") || strings.HasPrefix(name, "If-") || name == "Idempotency-Key"
}

var multipartType = regexp.MustCompile(`^multipart/form-data; boundary=([\w-]{16,70})$`)

// formParts returns a digest of each part of a multipart form, or nil for any other body. The
// boundary must occur only as a delimiter, so that no parser can find other parts.
func formParts(r *http.Request, body []byte) (digests []string) {
	match := multipartType.FindStringSubmatch(strings.Join(r.Header["Content-Type"], ","))
	if match == nil || len(r.Header["Content-Encoding"]) > 0 {
		return nil
	}
	delimiter := "--" + match[1]
	inner, begins := bytes.CutPrefix(body, []byte(delimiter+"\r\n"))
	inner, ends := bytes.CutSuffix(inner, []byte("\r\n"+delimiter+"--\r\n"))
	if !begins || !ends {
		return nil
	}
	for part := range bytes.SplitSeq(inner, []byte("\r\n"+delimiter+"\r\n")) {
		if bytes.Contains(part, []byte(match[1])) {
			return nil
		}
		sum := sha256.Sum256(part)
		digests = append(digests, string(sum[:]))
	}
	return digests
}
