// Package address checks and compares email addresses.
package address

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Lower changes only ASCII letters to lower case. Unicode's rules would turn the Kelvin
// sign into a k, and so one person's address into another's.
func Lower(text string) string {
	lower := []byte(text)
	for i, c := range lower {
		if 'A' <= c && c <= 'Z' {
			lower[i] = c - 'A' + 'a'
		}
	}
	return string(lower)
}

// Equal ignores the case of ASCII letters. An empty address equals no other.
func Equal(a, b string) bool { return a != "" && len(a) == len(b) && Lower(a) == Lower(b) }

// In reports whether the list has the address.
func In(list []string, address string) bool {
	return slices.ContainsFunc(list, func(listed string) bool { return Equal(listed, address) })
}

// Valid reports whether text is one address, rather than a list, a name or a wildcard.
func Valid(text string) bool {
	local, domain, ok := split(text)
	return ok && local != "*" && !strings.Contains(domain, "*")
}

// Bare reports whether text is one address with no punctuation around it. It is for
// hand-edited files, where "//kim@example.com" must not count as a new person.
func Bare(text string) bool {
	local, domain, ok := split(text)
	first, _ := utf8.DecodeRuneInString(local)
	last, _ := utf8.DecodeLastRuneInString(domain)
	return ok && (unicode.In(first, unicode.Letter, unicode.Digit) || first == '_') &&
		!unicode.In(last, unicode.Punct, unicode.Symbol) && !strings.ContainsAny(text, "()[\\]`\uFFFD")
}

func split(text string) (local, domain string, ok bool) {
	local, domain, _ = strings.Cut(text, "@")
	stray := func(r rune) bool { return !unicode.IsPrint(r) || strings.ContainsRune(` ,;:<>"`, r) }
	return local, domain, local != "" && domain != "" && !strings.Contains(domain, "@") && utf8.ValidString(text) && !strings.ContainsFunc(text, stray)
}
