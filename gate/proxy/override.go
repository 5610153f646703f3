package proxy

import (
	"bytes"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"

	"golang.org/x/net/http/httpguts"

	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/internal/held"
	"github.com/macfly-go/tp/internal/pin"
)

// bodySearchLimit is the size up to which a body is searched for a method. A larger MaxBody raises it.
const bodySearchLimit = 1 << 20

var (
	// plainCharset matches the charsets in which ASCII text has only one spelling.
	plainCharset = regexp.MustCompile(`charset="?(utf-8|us-ascii|iso-8859-1)\b`)
	oneMediaType = regexp.MustCompile(`^[\w.+-]+/[\w.+-]+ *(;[^,]*)?$`)

	// encodedPartName matches the name of a form's part if it has a backslash, or is encoded as
	// in RFC 2047 or RFC 2231. Such a name might be _method.
	encodedPartName = regexp.MustCompile(`(?i)content-disposition(.|\n[ \t])*\bname\s*(\*|=\s*"?[^"\r\n]*(\\|=\?))`)
)

// headOverridesMethod reports whether some server might take the method from a header or the query.
func headOverridesMethod(r *http.Request) bool {
	return hasHeader(r, func(name string) bool { return slices.Contains(pin.MethodOverrides, name) }) || hasMethodField([]byte(r.URL.RawQuery))
}

// contentType joins the values of every header that some server reads as Content-Type.
func contentType(r *http.Request) string {
	var all []string
	for name, values := range r.Header {
		if asCGI(name) == "Content-Type" {
			all = append(all, values...)
		}
	}
	return strings.ToLower(strings.Join(all, ","))
}

// mightParseBody reports whether the request is a POST that might have a form or JSON, from which
// many frameworks take a method. Some take a body for a form if it arrives with no clear type.
func mightParseBody(r *http.Request) bool {
	if !strings.EqualFold(r.Method, http.MethodPost) || r.ContentLength == 0 {
		return false
	}
	kind := contentType(r)
	isForwarded := r.Header["Content-Type"] != nil && !httpguts.HeaderValuesContainsToken(r.Header["Connection"], "Content-Type")
	return strings.Contains(kind, "form") || strings.Contains(kind, "multipart") || strings.Contains(kind, "json") ||
		!isForwarded || !oneMediaType.MatchString(kind)
}

// bodyOverridesMethod reads the body, and puts it back. One that cannot be searched might name a method.
func (c *call) bodyOverridesMethod() (bool, *core.Outcome) {
	limits, kind := *c.gate, contentType(c.r)
	limits.MaxBody = max(limits.BodyLimit(), bodySearchLimit)
	isEncoded := hasHeader(c.r, func(name string) bool { return name == "Content-Encoding" })
	if c.r.ContentLength > limits.MaxBody || isEncoded || strings.Contains(plainCharset.ReplaceAllString(kind, ""), "charset") {
		return true, nil
	}
	body, release, failure := held.ReadBody(&limits, c.caller.ID, c.r)
	if c.releaseBody = sync.OnceFunc(release); failure != nil {
		return true, failure
	}
	c.r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body))) // which lets go of the bytes once they are read

	// A zero may end a name. It may also belong to UTF-16 or UTF-32, which parsers of JSON detect with no charset.
	return hasMethodField(body) || bytes.IndexByte(body, 0) >= 0 && hasMethodField(withoutZeros(body)) ||
		strings.Contains(kind, "multipart") && encodedPartName.Match(body), nil
}

func withoutZeros(text []byte) []byte {
	kept := make([]byte, 0, len(text))
	for _, b := range text {
		if b != 0 {
			kept = append(kept, b)
		}
	}
	return kept
}
