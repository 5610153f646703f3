package safetext

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Reveal escapes each invisible character, as in \u{200B}, and each byte that is not UTF-8, as in \x{FF}.
// Unlike Clean, it drops nothing. Plain spaces and the characters in keep are not escaped.
func Reveal(s, keep string) string {
	var out strings.Builder
	out.Grow(len(s))
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, `\x{%02X}`, s[0])
		case r == ' ' || Shows(r) || strings.ContainsRune(keep, r):
			out.WriteString(s[:size])
		default:
			fmt.Fprintf(&out, `\u{%X}`, r)
		}
		s = s[size:]
	}
	return out.String()
}

// Shows reports whether a character is visible when printed.
func Shows(r rune) bool {
	if r < utf8.RuneSelf {
		return ' ' < r && r <= '~'
	}
	const brailleBlank, objectReplacement, nullNotehead = '\u2800', '\ufffc', '\U0001d159'
	return unicode.IsGraphic(r) && r != brailleBlank && r != objectReplacement && r != nullNotehead &&
		!unicode.In(r, unicode.Z, unicode.Other_Default_Ignorable_Code_Point, unicode.Variation_Selector)
}
