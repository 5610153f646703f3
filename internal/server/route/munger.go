package route

import (
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"strings"
)

// A Munger is the root package's UserSecretMunger.
type Munger interface {
	UserSecretToURL(userSecret string) string
	UserSecretFromRequest(*http.Request) (string, error)
}

// ErrNoPage means that a request is not for the page of any flow.
var ErrNoPage = errors.New("the URL is not that of a user page")

// asset matches what browsers and crawlers ask of any site. A munger with no prefix
// would take it for a secret.
var asset = regexp.MustCompile(`\.(ico|png|txt|xml)$`)

var errNoMunger = errors.New("the store has no working UserSecretMunger, which a user page needs")

// UserSecret returns the secret in the URL of a user page.
func UserSecret(m Munger, r *http.Request) (userSecret string, err error) {
	defer catchMissingMunger(&err)
	if userSecret, err = m.UserSecretFromRequest(r); err != nil || userSecret == "" || asset.MatchString(userSecret) {
		return "", ErrNoPage // the munger's error may quote the URL
	}
	return userSecret, nil
}

// UserURL returns the URL of a flow's page. A path that is not below pagesBelow gets that prefix.
func UserURL(m Munger, userSecret, pagesBelow string) (url string, err error) {
	defer catchMissingMunger(&err)
	url = m.UserSecretToURL(userSecret)
	if url == "" {
		return "", errNoMunger
	}
	return MoveBelow(pagesBelow, url), nil
}

// MoveBelow prefixes url with base, if url is an absolute path that is not already below base.
func MoveBelow(base, url string) string {
	if strings.HasPrefix(url, "/") && !strings.HasPrefix(url, "//") && !strings.HasPrefix(url, base+"/") {
		return base + url
	}
	return url
}

// catchMissingMunger is deferred around a munger's methods. Stores embed their
// munger, so calling it is the only way to learn that it is nil.
func catchMissingMunger(err *error) {
	if recover() != nil {
		*err = errNoMunger
	}
}

// PageRequest returns r with the path that the munger expects: the full public path if the munger
// finds a secret in it, and otherwise the part below the location.
func PageRequest(m Munger, r *http.Request, base, below string) *http.Request {
	public := withPath(r, base+below)
	if _, err := UserSecret(m, public); err != nil {
		return withPath(r, below)
	}
	return public
}

func withPath(r *http.Request, path string) *http.Request {
	if r.URL.Path == path {
		return r
	}
	r = r.Clone(r.Context())
	r.URL.Path, r.URL.RawPath = path, ""
	return r
}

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
