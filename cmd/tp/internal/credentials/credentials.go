// Package credentials reads the file that says which Authorization value goes to
// which third party.
package credentials

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/textfile"
)

// A Credential is one line of the file.
type Credential struct {
	Location string // a URL or a host name
	Value    string // the whole Authorization value
}

var (
	errShape      = errors.New("want a location, a space and an Authorization value, all on one line")
	errOnlyScheme = errors.New("nothing follows the scheme")

	// A word may have quoted parts, which may have spaces.
	word        = regexp.MustCompile(`(?:"(?:[^"\\]|\\.)*"|\B'[^']*'\B|[^ ])+`)
	schemeOnly  = regexp.MustCompile(`(?i)^(bearer|basic|flyv1)$`)
	headerName  = regexp.MustCompile(`(?i)^authorization( *[:=] *| +|$)`)
	curlFlag    = regexp.MustCompile(`^(-H |--header[ =])`)
	gluedScheme = regexp.MustCompile(`(?i)[=,;](bearer|basic|flyv1)$`)
	otherHeader = regexp.MustCompile(`^[\w-]+: `)
	placeholder = regexp.MustCompile(`^(\$[A-Z_][A-Z0-9_]*|\$[{(].*[})]|%\w+%|<.*>)$`)
)

// Parse reads lines of a location, a space and a value. It drops comments, quotes
// around a part, and "Authorization:". Its errors give a line's number, never its text.
func Parse(text string) ([]Credential, error) {
	var all []Credential
	for i, line := range textfile.Lines(text) {
		if line = uncomment(line); line == "" {
			continue
		}
		c, err := parseLine(line)
		if errors.Is(err, errOnlyScheme) {
			err = fmt.Errorf("%w; if the value goes on in line %d, join the two", err, i+2)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		all = append(all, c)
	}
	return all, nil
}

// uncomment returns the words before the first that begins with #.
func uncomment(line string) string {
	words := word.FindAllString(line, -1)
	for i, w := range words {
		if strings.HasPrefix(w, "#") {
			return strings.Join(words[:i], " ")
		}
	}
	return strings.Join(words, " ")
}

// unquote returns s without the pair of quotes that encloses all of it, if any.
func unquote(s string) string {
	for _, quote := range []string{`"`, `'`, "`"} {
		inner, opens := strings.CutPrefix(s, quote)
		inner, closes := strings.CutSuffix(inner, quote)
		if opens && closes && !strings.Contains(inner, quote) {
			return strings.TrimSpace(inner)
		}
	}
	return s
}

func parseLine(line string) (Credential, error) {
	location, value, _ := strings.Cut(unquote(line), " ")
	if _, err := netip.ParseAddr(location); err != nil {
		location = unquote(strings.TrimRight(location, ":=,"))
		if !isLocation(location) && value != "" {
			return Credential{}, errors.New("it begins with neither an http or https URL nor a host name")
		}
	}
	if value == "" || schemeOnly.MatchString(location) || gluedScheme.MatchString(location) || headerName.MatchString(location) {
		return Credential{}, errShape
	}
	value, err := parseValue(strings.TrimPrefix(strings.TrimSpace(value), "= "))
	return Credential{location, value}, err
}

func isLocation(s string) bool {
	if !strings.Contains(s, "/") {
		s = "https://" + s
	}
	u, err := origin.Parse(s)
	return err == nil && !strings.ContainsAny(u.Host, `"',;=<>`)
}

func parseValue(value string) (string, error) {
	value = unquote(curlFlag.ReplaceAllString(value, ""))
	value = unquote(headerName.ReplaceAllString(value, ""))
	scheme, rest, _ := strings.Cut(value, " ")
	secret := scheme
	if rest != "" {
		secret = unquote(strings.TrimSpace(rest))
		value = scheme + " " + secret
	}
	// Other schemes may have parameters, with spaces and quotes.
	oneToken := rest == "" || schemeOnly.MatchString(scheme)
	switch {
	case scheme == "" || secret == "":
		return "", errors.New("the value is empty")
	case schemeOnly.MatchString(value):
		return "", errOnlyScheme
	case strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }):
		return "", errors.New("the value has a character that is not printable ASCII")
	case strings.Trim(scheme, "\"'`") != scheme, strings.Trim(secret, "'`") != secret && oneToken,
		(strings.Count(value, `"`)-strings.Count(value, `\"`))%2 == 1, strings.HasPrefix(secret, `"`):
		return "", errors.New("a quote is not closed, or has text after it")
	case otherHeader.MatchString(value):
		return "", errors.New("the value begins with a name and a colon; only Authorization can be sent, as in: Bearer TOKEN")
	case placeholder.MatchString(secret):
		return "", errors.New("the value is a variable or a placeholder, and nothing here is expanded")
	case oneToken && strings.Contains(strings.ReplaceAll(secret, ", ", ","), " "):
		return "", errors.New("more words follow the credential; a comment begins with a space and #")
	case oneToken && strings.ContainsAny(secret[len(secret)-1:], `,;\`):
		return "", errors.New("the value ends in a comma, a semicolon or a backslash")
	}
	return value, nil
}
