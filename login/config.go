package login

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/macfly-go/tp/internal/origin"
)

var errMissing = errors.New("it is missing")

func fieldError(field string, err error) error {
	return fmt.Errorf("login: Config.%s: %w", field, err)
}

// check validates every field but Keys, and returns the parsed RedirectURL.
func (c Config) check() (*url.URL, error) {
	if _, err := parseSetting(c.Issuer); err != nil {
		return nil, fieldError("Issuer", err)
	}
	if err := checkCredential(c.ClientID); err != nil {
		return nil, fieldError("ClientID", err)
	}
	if err := checkCredential(c.ClientSecret); err != nil {
		return nil, fieldError("ClientSecret", err)
	}
	self, err := parseSetting(c.RedirectURL)
	if err != nil {
		return nil, fieldError("RedirectURL", err)
	}
	for _, scope := range c.Scopes {
		if scope == "" || strings.ContainsFunc(scope, func(r rune) bool { return r <= ' ' || r > '~' }) {
			return nil, fieldError("Scopes", fmt.Errorf("%q is not one scope", scope))
		}
	}
	if c.Lifetime < 0 {
		return nil, fieldError("Lifetime", errors.New("it is negative"))
	}
	return self, c.checkRules()
}

func (c Config) checkRules() error {
	if slices.Contains(c.Groups, "") {
		return fieldError("Groups", errors.New("a name is empty"))
	}
	for name, value := range c.Claims {
		if name == "" || value == "" {
			return fieldError("Claims", fmt.Errorf("%q=%q needs both a name and a value", name, value))
		}
	}
	for name, values := range c.AnyClaims {
		if name == "" || len(values) == 0 || slices.Contains(values, "") {
			return fieldError("AnyClaims", fmt.Errorf("%q=%q needs a name and values, none of them empty", name, values))
		}
	}
	if c.VerifiedClaim != "" && (c.TrustEmail || c.TrustUnverifiedEmail) {
		return fieldError("VerifiedClaim", errors.New("Config.TrustEmail or Config.TrustUnverifiedEmail would believe an address without it; leave those out"))
	}
	return nil
}

func checkCredential(text string) error {
	switch {
	case text == "":
		return errMissing
	case strings.TrimSpace(text) != text:
		return errors.New("it starts or ends with a space or a line break")
	}
	return nil
}

// parseSetting reads a URL of the Config. Its errors do not quote raw, which may
// hold a password.
func parseSetting(raw string) (*url.URL, error) {
	u, err := parseSecure(raw)
	if err == nil && (u.User != nil || strings.ContainsAny(raw, "?#")) {
		return nil, errors.New("it must have no user, query or fragment")
	}
	return u, err
}

func parseSecure(raw string) (*url.URL, error) {
	if raw == "" {
		return nil, errMissing
	}
	u, err := origin.Parse(raw)
	if err == nil && u.Scheme != "https" && !origin.IsLoopback(u) {
		return nil, errors.New("it must be https, except on loopback")
	}
	return u, err
}
