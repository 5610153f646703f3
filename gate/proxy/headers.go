package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/internal/pin"
)

// prepareHeaders checks the names in the settings, and puts them in the forms that are compared.
func (s *server) prepareHeaders() error {
	s.CredentialHeader = http.CanonicalHeaderKey(cmp.Or(s.CredentialHeader, "Authorization"))
	s.alwaysPinned = pin.Headers(slices.Concat(preconditionHeaders, s.Gate.Headers))
	for _, name := range slices.Concat(s.Gate.Headers, s.IgnoreHeaders, []string{s.CredentialHeader}) {
		if !httpguts.ValidHeaderFieldName(name) {
			return errors.New("a header must be given as one header's name, with no colon or value")
		}
	}
	reserved := slices.Concat(ownHeaders, hopByHopHeaders)
	if s.CredentialHeader != "Authorization" && slices.Contains(reserved, asCGI(s.CredentialHeader)) {
		return fmt.Errorf("%s cannot carry the upstream's credential", s.CredentialHeader)
	}
	for _, name := range s.IgnoreHeaders {
		s.ignored = append(s.ignored, asCGI(name))
	}
	for _, name := range slices.Concat(s.Gate.Headers, s.alwaysPinned) {
		if slices.Contains(reserved, asCGI(name)) || asCGI(name) == asCGI(s.CredentialHeader) {
			return fmt.Errorf("the upstream never gets a caller's %s, so it cannot be pinned", name)
		} else if slices.Contains(s.ignored, asCGI(name)) {
			return fmt.Errorf("the header %s is pinned, so it cannot be ignored", name)
		}
	}
	s.neverPassed = slices.Concat(ownHeaders, linkHeaders, pathOverrideHeaders, []string{asCGI(s.CredentialHeader), "Connection", "Expect", "Upgrade"})
	return nil
}

// sortHeaders returns the names of a held request's headers: those that an approval is bound
// to and reviewers see, and those that are dropped and might be missed.
func (c *call) sortHeaders() (pinned, dropped []string, failure *core.Outcome) {
	waits := c.gate.Wait > 0
	for sent := range c.r.Header {
		switch name := asCGI(sent); {
		case slices.Contains(c.alwaysPinned, sent), slices.Contains(harmlessHeaders, sent):
		case slices.Contains(ownHeaders, name), slices.Contains(hopByHopHeaders, name), isListed(transientHeaders, name), slices.Contains(c.ignored, name):
		case isListed(credentialHeaders, name), name == asCGI(c.CredentialHeader):
			dropped = append(dropped, sent)
		case slices.Contains(narrowingHeaders, sent):
			pinned = append(pinned, sent)
		case !waits, httpguts.HeaderValuesContainsToken(c.r.Header["Connection"], sent):
			dropped = append(dropped, sent)
		case slices.Contains(pathOverrideHeaders, name), slices.Contains(pin.MethodOverrides, name):
			return nil, nil, core.Failure(http.StatusBadRequest, "the header "+sent+" may name another path or method than reviewers would see; send the request without it")
		default:
			pinned = append(pinned, sent)
		}
	}
	slices.Sort(dropped)
	return pin.Headers(append(pinned, c.alwaysPinned...)), dropped, nil
}

// namesAnotherPath reports whether the request has a header that overrides its path, and is not ignored.
func (c *call) namesAnotherPath() bool {
	return hasHeader(c.r, func(name string) bool {
		return slices.Contains(pathOverrideHeaders, name) && !slices.Contains(c.ignored, name)
	})
}

func isListed(list []string, name string) bool {
	return slices.ContainsFunc(list, func(listed string) bool {
		return name == listed || strings.HasSuffix(listed, "-") && strings.HasPrefix(name, listed)
	})
}

// keepPassedHeaders removes from a passed request what only the proxy may set, or has dealt with.
func (s *server) keepPassedHeaders(header http.Header) {
	maps.DeleteFunc(header, func(sent string, _ []string) bool { return slices.Contains(s.neverPassed, asCGI(sent)) })
}

// approvedHeaders returns all that the upstream gets of an approved request's headers.
func approvedHeaders(sent http.Header, pinned []string) http.Header {
	header := http.Header{}
	for _, name := range slices.Concat(harmlessHeaders, pin.Headers(pinned)) {
		if values, ok := sent[name]; ok {
			header[name] = values
		}
	}
	return header
}

func hasHeader(r *http.Request, matches func(name string) bool) bool {
	for sent := range r.Header {
		if matches(asCGI(sent)) {
			return true
		}
	}
	return false
}

// asCGI returns a header's name as it is read by servers that take any punctuation for a hyphen.
func asCGI(name string) string {
	return http.CanonicalHeaderKey(strings.Map(func(r rune) rune {
		switch r {
		case '_', '.', '!', '#', '$', '%', '&', '\'', '*', '+', '^', '`', '|', '~':
			return '-'
		}
		return r
	}, name))
}
