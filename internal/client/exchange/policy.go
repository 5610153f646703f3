package exchange

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/macfly-go/tp/internal/origin"
)

// An AllowList holds the locations of WithAllowedThirdParties.
type AllowList struct {
	Enforced  bool
	Locations []*url.URL
}

// checkLocation returns the URL of a third party that the client may contact.
func (a AllowList) checkLocation(location string) (*url.URL, error) {
	u, err := origin.Parse(location)
	if err != nil {
		return nil, fmt.Errorf("the location is %w", err)
	}
	same := func(listed *url.URL) bool {
		return origin.Within(u, listed) && origin.Within(listed, u) &&
			u.RawQuery == listed.RawQuery && u.User.String() == listed.User.String()
	}
	if a.Enforced && !slices.ContainsFunc(a.Locations, same) {
		return nil, errors.New("not among the allowed third parties")
	}
	return u, nil
}

// checkTarget decides whether the client may follow a link or redirect from one URL to another.
func (a AllowList) checkTarget(from, target *url.URL) error {
	if err := checkLink(from, target); err != nil {
		return err
	}
	within := func(listed *url.URL) bool { return origin.Within(target, listed) }
	if a.Enforced && !slices.ContainsFunc(a.Locations, within) {
		return fmt.Errorf("on %s, outside the allowed third parties", origin.Of(target))
	}
	return nil
}

// checkLink decides whether a client or a browser may go from one URL to the next.
func checkLink(from, target *url.URL) error {
	if err := origin.Check(target); err != nil {
		return err
	}
	if from.Scheme == "https" && target.Scheme != "https" {
		return errors.New("plain http, to which https may not lead")
	}
	return nil
}

// Credentials are in the order given. Of two equal matches, the later wins.
// They are pointers, so that printing a Client shows none.
type Credentials []*credential

type credential struct {
	scope *url.URL // with no scheme for a bare host name
	value string
}

func (cs *Credentials) Add(location, value string) error {
	scope, err := origin.Parse(location)
	if !strings.Contains(location, "/") {
		if strings.Count(location, ":") > 1 && !strings.HasPrefix(location, "[") {
			location = "[" + location + "]" // a bare IPv6 address
		}
		if scope, err = origin.Parse("https://" + location); err == nil {
			scope.Scheme = ""
		}
	}
	switch {
	case value == "":
		return nil
	case err != nil: // not quoted, in case the arguments were swapped
		return errors.New("the location is neither an http or https URL nor a host name")
	case strings.ContainsFunc(value, unicode.IsControl):
		return errors.New("the credential has a control character")
	}
	*cs = append(*cs, &credential{scope, value})
	return nil
}

// choose returns the credential for a request to target, made on behalf of the
// third party at location, or "".
func (cs Credentials) choose(location, target *url.URL) string {
	var onOrigin Credentials
	var forHost string
	for _, c := range cs {
		if origin.Same(c.scope, target) {
			onOrigin = append(onOrigin, c)
		} else if c.coversHost(target) {
			forHost = c.value
		}
	}
	// A poll URL may lie outside its third party's path.
	for _, u := range []*url.URL{target, location} {
		if value := onOrigin.longestMatch(u); value != "" {
			return value
		}
	}
	if forHost == "" && len(onOrigin) == 1 {
		return onOrigin[0].value
	}
	return forHost
}

func (cs Credentials) longestMatch(u *url.URL) (value string) {
	longest := 0
	for _, c := range cs {
		if n := len(strings.TrimRight(c.scope.Path, "/")); n >= longest && origin.Within(u, c.scope) {
			longest, value = n, c.value
		}
	}
	return value
}

func (c credential) coversHost(target *url.URL) bool {
	return c.scope.Scheme == "" && origin.Host(c.scope) == origin.Host(target) &&
		(c.scope.Port() == "" || c.scope.Port() == origin.Port(target)) &&
		(target.Scheme == "https" || origin.IsLoopback(target))
}

// secrets returns each credential, with and without its scheme, for removal from errors.
func (cs Credentials) secrets() []string {
	var texts []string
	for _, c := range cs {
		_, afterScheme, _ := strings.Cut(c.value, " ")
		texts = append(texts, c.value, afterScheme)
	}
	return texts
}
