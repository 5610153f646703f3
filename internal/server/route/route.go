// Package route reads and makes the URLs of a third party.
package route

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	placeholder = "{secret}"
	// maxSegments bounds how often the munger is asked about one path.
	maxSegments = 16
)

var (
	protocolPath  = regexp.MustCompile(`(?i)well-known/+macfly`)
	pollSecret    = regexp.MustCompile(`(?is)(macfly/+3p/+poll/*).+`)
	builtInSecret = regexp.MustCompile(`(?i)[A-Z2-7]{16}-[A-Z2-7]{8,}(-[A-Z2-7]+)*`)
)

// Split returns the location's path without a final slash, and the rest of the request's path. It also
// works if a proxy has already stripped the location's path.
func Split(location, path string) (base, below string) {
	if strings.Count(location, "/") > len("//") { // skip parsing a location that has no path
		if u, err := url.Parse(location); err == nil {
			base = strings.TrimRight(u.Path, "/")
		}
	}
	if rest, ok := strings.CutPrefix(path, base); ok && strings.HasPrefix(rest, "/") {
		path = rest
	}
	if !strings.HasPrefix(path, "/") { // http.StripPrefix may take the slash too
		path = "/" + path
	}
	return base, path
}

// Misrouted reports whether an unknown path looks like one of the protocol's.
func Misrouted(path string) bool { return protocolPath.MatchString(path) }

// NotFound answers 404. If the request looks meant for the protocol, it names the right route.
func NotFound(w http.ResponseWriter, r *http.Request, location string) {
	if base, path := Split(location, r.URL.Path); Misrouted(path) || path == "/" && r.Method == http.MethodPost {
		wire.WriteError(w, http.StatusNotFound, "no such route: an init request is POST "+Escape(base)+wire.InitPath+
			", and a poll goes to the poll_url in its answer; check the caveat's location, and any proxy's rewriting of paths")
		return
	}
	http.NotFound(w, r)
}

// Escape percent-encodes a path.
func Escape(path string) string { return (&url.URL{Path: path}).EscapedPath() }

// Redacted returns the request's path with a placeholder for any flow's secret, even if the path is
// slightly wrong. The munger may be nil.
func Redacted(location string, m Munger, r *http.Request) string {
	path := r.URL.Path
	if Misrouted(path) {
		path = pollSecret.ReplaceAllString(path, "${1}"+placeholder)
	} else if m != nil {
		path = hideUserSecret(location, m, r)
	}
	path = builtInSecret.ReplaceAllString(path, placeholder)
	return safetext.Redact(strings.ReplaceAll(Escape(path), Escape(placeholder), placeholder))
}

// hideUserSecret has the munger look for a secret in the path, and then in each prefix of it.
func hideUserSecret(location string, m Munger, r *http.Request) string {
	segments := strings.SplitN(r.URL.Path, "/", maxSegments)
	for n := len(segments); n > 0; n-- {
		start := strings.Join(segments[:n], "/")
		base, below := Split(location, start)
		userSecret, err := UserSecret(m, PageRequest(m, r, base, below))
		if err != nil {
			continue
		}
		if i := strings.LastIndex(start, userSecret); i >= 0 {
			return start[:i] + placeholder + r.URL.Path[i+len(userSecret):]
		}
	}
	return r.URL.Path
}
