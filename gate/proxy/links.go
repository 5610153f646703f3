package proxy

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/macfly-go/tp/internal/origin"
)

var absoluteURL = regexp.MustCompile(`(?i)https?://[^\s<>",;]+`)

// rewriteLinks makes the URLs in an answer's headers lead through the gate, if they led to the upstream.
func (s *server) rewriteLinks(answer *http.Response) {
	hasPaths := basePath(s.location) != "" || basePath(s.upstream) != ""
	for name, values := range answer.Header {
		for i, value := range values {
			if name == "Location" && (hasPaths || strings.HasPrefix(value, "//")) {
				values[i] = s.throughGate(answer.Request.URL, value)
			} else if strings.Contains(value, "://") {
				values[i] = absoluteURL.ReplaceAllStringFunc(value, func(link string) string { return s.throughGate(answer.Request.URL, link) })
			}
		}
	}
}

// throughGate returns the gate's URL for a link to the upstream, and any other link as it is.
// The upstream may have used the gate's scheme and host, which it gets as X-Forwarded headers.
func (s *server) throughGate(requested *url.URL, link string) string {
	to, err := requested.Parse(link)
	if err != nil {
		return link
	}
	hasHostOf := func(u *url.URL) bool { return origin.Same(&url.URL{Scheme: u.Scheme, Host: to.Host}, u) }
	if !hasHostOf(s.upstream) && !hasHostOf(s.location) {
		return link
	}
	target := (&url.URL{Path: to.Path, RawPath: to.RawPath, RawQuery: to.RawQuery, Fragment: to.Fragment, RawFragment: to.RawFragment}).String()
	if behind, front := basePath(s.upstream), basePath(s.location); isWithin(target, behind) {
		if target = target[len(behind):]; !isWithin(target, front) { // a proxy in front strips it
			target = front + target
		}
	}
	return s.location.Scheme + "://" + s.location.Host + target
}

func basePath(u *url.URL) string { return strings.TrimRight(u.EscapedPath(), "/") }

// isWithin reports whether a target's path is base, or below it.
func isWithin(target, base string) bool {
	rest, ok := strings.CutPrefix(target, base)
	return ok && (rest == "" || strings.IndexByte("/?#", rest[0]) >= 0)
}
