package tp

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
)

// A UserSecretMunger puts a user secret into the URL of its page, and finds it
// there again.
type UserSecretMunger interface {
	UserSecretToURL(userSecret string) (url string)
	UserSecretFromRequest(r *http.Request) (string, error)
}

// A PrefixMunger makes a page's URL by appending the secret to itself. It is a
// path such as "/approve/", or an absolute URL.
type PrefixMunger string

var errNoUserSecret = errors.New("the request's URL holds no user secret")

// UserSecretToURL returns the prefix followed by the secret.
func (m PrefixMunger) UserSecretToURL(userSecret string) string { return string(m) + userSecret }

// UserSecretFromRequest returns what follows the prefix's path in the request's
// path. The host, and any path in front, make no difference.
func (m PrefixMunger) UserSecretFromRequest(r *http.Request) (string, error) {
	prefix, err := url.Parse(string(m))
	if err != nil {
		return "", errors.New("the PrefixMunger is not a path or a URL")
	}
	// The secret lies in the last segment, whose start may be in the prefix.
	folder, start := cutLastSegment(prefix.Path)
	requestFolder, segment := cutLastSegment(r.URL.Path)
	userSecret, found := strings.CutPrefix(segment, start)
	if !found || userSecret == "" || !strings.HasSuffix(requestFolder, folder) {
		return "", errNoUserSecret
	}
	return userSecret, nil
}

func cutLastSegment(path string) (folder, segment string) {
	i := strings.LastIndexByte(path, '/') + 1
	return path[:i], path[i:]
}
