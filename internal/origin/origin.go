// Package origin compares the URLs that decide where a secret may go.
package origin

import (
	"errors"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

var errNotHTTP = errors.New("not an absolute http or https URL")

// Parse accepts only absolute http and https URLs. Its error does not quote raw.
func Parse(raw string) (*url.URL, error) {
	u, err := url.Parse(raw)
	if err != nil {
		return nil, errNotHTTP
	}
	return u, Check(u)
}

// Check returns an error unless u is an absolute http or https URL.
func Check(u *url.URL) error {
	if u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return errNotHTTP
	}
	return nil
}

// Host returns u's host name with ASCII letters in lower case. Unicode case
// folding would equate names that resolve differently.
func Host(u *url.URL) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r - 'A' + 'a'
		}
		return r
	}, u.Hostname())
}

// Port returns u's port, or its scheme's default.
func Port(u *url.URL) string {
	switch {
	case u.Port() != "":
		return u.Port()
	case u.Scheme == "https":
		return "443"
	default:
		return "80"
	}
}

// Same reports whether a and b have the same scheme, host and port.
func Same(a, b *url.URL) bool {
	return a.Scheme == b.Scheme && Host(a) == Host(b) && Port(a) == Port(b)
}

// Listed reports whether u has the origin of one of the URLs in list.
func Listed(u *url.URL, list ...string) bool {
	return slices.ContainsFunc(list, func(raw string) bool {
		listed, err := Parse(raw)
		return err == nil && Same(u, listed)
	})
}

// Within reports whether u is on base's origin, and at or below its path. Servers disagree on where ".."
// leads, so a path with ".." is within only a base that has no path.
func Within(u, base *url.URL) bool {
	path := strings.TrimRight(base.EscapedPath(), "/")
	if path == "" {
		return Same(u, base)
	}
	return Same(u, base) && strings.HasPrefix(u.EscapedPath()+"/", path+"/") &&
		!strings.Contains(strings.ReplaceAll(u.Path, `\`, "/"), "/..")
}

// IsLoopback reports whether u names this machine.
func IsLoopback(u *url.URL) bool {
	addr, err := netip.ParseAddr(u.Hostname())
	return Host(u) == "localhost" || err == nil && addr.IsLoopback()
}

// Of returns u's origin, for a message: the rest of a URL may be secret.
func Of(u *url.URL) string { return u.Scheme + "://" + net.JoinHostPort(Host(u), Port(u)) }

// Alike reports whether two locations differ at most by scheme, case, a default
// port or a final slash. It is for explaining a mistake, never for granting.
func Alike(a, b string) bool { return loosely(a) == loosely(b) }

func loosely(location string) string {
	location = strings.ToLower(location)
	if _, rest, ok := strings.Cut(location, "://"); ok {
		location = rest
	}
	host, path, _ := strings.Cut(location, "/")
	return strings.TrimSuffix(strings.TrimSuffix(host, ":443"), ":80") + "/" + strings.TrimRight(path, "/")
}
