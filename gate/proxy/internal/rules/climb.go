package rules

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// maxDecodings is how often a path is decoded again. One that is still changing might climb.
const maxDecodings = 4

var (
	// dotSegment matches "." and "..", with the separators, parameters and spaces that some servers allow them.
	dotSegment = regexp.MustCompile(`[/\\] *\.\.?([/\\;%?#\x00-\x20]|$)`)
	escape     = regexp.MustCompile(`(?i)%([0-9a-f]{2}|u[0-9a-f]{4})`)
)

// mightClimb reports whether some server might find a "." or ".." segment in a decoded path,
// by decoding it again, normalizing it, or dropping characters that do not show.
func mightClimb(path string) bool {
	isUnusual := func(r rune) bool { return r <= ' ' || r > '~' || r == '%' || r == '\\' }
	if !strings.Contains(path, "/.") && !strings.ContainsFunc(path, isUnusual) { // most paths
		return false
	}
	for range maxDecodings {
		folded := strings.Map(fold, norm.NFKD.String(path))
		if hasOverlongUTF8(path) || dotSegment.MatchString(path) || folded != path && dotSegment.MatchString(folded) {
			return true
		}
		if !escape.MatchString(folded) {
			return false
		}
		path = escape.ReplaceAllStringFunc(folded, unescape)
	}
	return true
}

// fold drops what does not show. It takes any symbol for a slash, as Windows does with several.
func fold(r rune) rune {
	switch {
	case ' ' <= r && r <= '~':
		return r
	case unicode.In(r, unicode.Cc, unicode.Cf, unicode.M):
		return -1
	case unicode.IsSymbol(r):
		return '/'
	}
	return r
}

func unescape(escape string) string {
	code, _ := strconv.ParseUint(strings.TrimLeft(escape, "%uU"), 16, 16) // the pattern has checked it
	if len(escape) == len("%00") {
		return string([]byte{byte(code)})
	}
	return string(rune(code))
}

// hasOverlongUTF8 finds ASCII that is spelled with several bytes, which lax decoders accept.
func hasOverlongUTF8(path string) bool {
	for i := 1; i < len(path); i++ {
		switch lead, next := path[i-1], path[i]; lead {
		case 0xc0, 0xc1:
			if next&0xc0 == 0x80 {
				return true
			}
		case 0xe0, 0xf0, 0xf8, 0xfc:
			if next == 0x80 || next == 0x81 {
				return true
			}
		}
	}
	return false
}
