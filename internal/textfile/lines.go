package textfile

import (
	"strings"
	"unicode"
)

// Lines splits text at any line ending. In each line all space is a plain space, quotes
// are straight, and characters that do not show are gone.
func Lines(text string) []string {
	return strings.Split(strings.Map(plain, strings.ReplaceAll(text, "\r\n", "\n")), "\n")
}

// plain undoes what editors and chat programs do to text.
func plain(r rune) rune {
	switch {
	case ' ' <= r && r <= '~': // first, for speed
		return r
	case strings.ContainsRune("\n\r\u0085\u2028\u2029", r):
		return '\n'
	case unicode.IsSpace(r):
		return ' '
	case unicode.Is(unicode.Cf, r), r == '\x1a': // the latter ends a DOS file
		return -1
	case strings.ContainsRune("‘’‚", r):
		return '\''
	case r > unicode.MaxASCII && unicode.Is(unicode.Quotation_Mark, r):
		return '"'
	}
	return r
}
