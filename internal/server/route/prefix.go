package route

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
)

var errNoUserSecret = errors.New("the request's URL holds no user secret")

// SecretAfter implements UserSecretFromRequest for a PrefixMunger.
func SecretAfter(munger string, r *http.Request) (string, error) {
	prefix, err := url.Parse(munger)
	if err != nil {
		return "", errors.New("the PrefixMunger is not a path or a URL")
	}
	// The secret is in the last segment. The prefix may include the start of that segment.
	folder, start := CutLastSegment(prefix.Path)
	requestFolder, segment := CutLastSegment(r.URL.Path)
	userSecret, found := strings.CutPrefix(segment, start)
	if !found || userSecret == "" || !strings.HasSuffix(requestFolder, folder) {
		return "", errNoUserSecret
	}
	return userSecret, nil
}

// CutLastSegment splits a path after its last slash.
func CutLastSegment(path string) (folder, segment string) {
	i := strings.LastIndexByte(path, '/') + 1
	return path[:i], path[i:]
}
