package proxy

import (
	"bytes"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/internal/held"
	"github.com/macfly-go/tp/internal/pin"
)

// minSearched is the size up to which a body is searched, even if held bodies must be smaller.
const minSearched = 1 << 20

// plainCharset matches the charsets in which ASCII text has only one spelling.
var plainCharset = regexp.MustCompile(`charset="?(utf-8|us-ascii|iso-8859-1)\b`)

// headOverridesMethod reports whether some server might take the method from a header or the query.
func headOverridesMethod(r *http.Request) bool {
	return hasHeader(r, func(name string) bool { return slices.Contains(pin.MethodOverrides, name) }) || hasMethodField([]byte(r.URL.RawQuery))
}

func contentType(r *http.Request) string {
	return strings.ToLower(strings.Join(r.Header["Content-Type"], ","))
}

// mightParseBody reports whether the request is a POST with a form or JSON, from which many
// frameworks take a method.
func mightParseBody(r *http.Request) bool {
	if !strings.EqualFold(r.Method, http.MethodPost) || r.ContentLength == 0 {
		return false
	}
	kind := contentType(r)
	return kind == "" || strings.Contains(kind, "form") || strings.Contains(kind, "multipart") || strings.Contains(kind, "json")
}

// bodyOverridesMethod reads the body, and puts it back. One that cannot be searched might name a method.
func (c *call) bodyOverridesMethod() (bool, *core.Outcome) {
	limits := *c.gate
	limits.MaxBody = max(limits.BodyLimit(), minSearched)
	if c.r.ContentLength > limits.MaxBody || len(c.r.Header["Content-Encoding"]) > 0 || strings.Contains(plainCharset.ReplaceAllString(contentType(c.r), ""), "charset") {
		return true, nil
	}
	body, release, failure := held.ReadBody(&limits, c.caller.ID, c.r)
	if c.releaseBody = sync.OnceFunc(release); failure != nil {
		return true, failure
	}
	c.r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body))) // which lets go of the bytes once they are read
	if bytes.IndexByte(body, 0) >= 0 {                             // parsers of JSON detect UTF-16 and UTF-32 with no charset
		body = withoutZeros(body)
	}
	return hasMethodField(body), nil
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
