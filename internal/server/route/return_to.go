package route

import (
	"net/http"
	"strings"
	"unicode"

	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/wire"
)

// ReturnTo returns the query's return_to, if there is exactly one and it is a plain
// absolute URL on one of the origins.
func ReturnTo(r *http.Request, origins []string) (url string, ok bool) {
	values := r.URL.Query()[wire.ParamReturnTo]
	if len(values) != 1 || strings.ContainsFunc(values[0], confusesBrowsers) {
		return "", false
	}
	u, err := origin.Parse(values[0])
	if err != nil || u.User != nil || !origin.Listed(u, origins...) {
		return "", false
	}
	return values[0], true
}

// confusesBrowsers reports whether a browser may read a URL that has r
// differently from net/url.
func confusesBrowsers(r rune) bool {
	return r == '\\' || r == ' ' || r == unicode.ReplacementChar || !unicode.IsPrint(r)
}
