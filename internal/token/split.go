package token

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

const headerName = "authorization"

var macaroonPrefixes = []string{"fm2_", "fm1r_", "fm1a_"}

// An entry is the text of one token, and where in the header it began.
type entry struct {
	text   string
	offset int
}

// split finds the tokens in pasted text. It reads words, and the gaps of filler
// between them. A comma, a scheme or a token's prefix begins a new token; any
// other word continues a token that was wrapped. It stops one past maxTokens.
func split(text string) (entries []entry, hasScheme bool) {
	var current strings.Builder
	var start int
	finish := func() {
		if current.Len() > 0 {
			entries = append(entries, entry{current.String(), start})
			current.Reset()
		}
	}
	for pos := skipHeaderName(text); len(entries) <= maxTokens; {
		wordStart := skipFiller(text, pos)
		gap := text[pos:wordStart]
		pos = skipWord(text, wordStart)
		word := text[wordStart:pos]
		if word == "" {
			break
		}
		if strings.EqualFold(word, "FlyV1") || strings.EqualFold(word, "Bearer") {
			hasScheme = true
			finish()
			continue
		}
		beginsToken := macaroonPrefix(word) != "" || strings.HasPrefix(word, "fo1_")
		if beginsToken && gap == " " && len(entries) == 0 && isSchemeName(current.String()) {
			hasScheme = true
			current.Reset()
		}
		if beginsToken || strings.Contains(gap, ",") {
			finish()
		}
		if current.Len() == 0 {
			start = wordStart
		} else if macaroonPrefix(current.String()) == "" && isPrintableASCII(gap) {
			current.WriteString(gap) // may be part of a token that is not ours
		}
		current.WriteString(word)
	}
	finish()
	return entries, hasScheme
}

// skipHeaderName returns the position after a leading "Authorization:", or 0.
func skipHeaderName(text string) int {
	start := skipFiller(text, 0)
	end := start + len(headerName)
	if end > len(text) || !strings.EqualFold(text[start:end], headerName) {
		return 0
	}
	if colon := skipFiller(text, end); strings.HasPrefix(text[colon:], ":") {
		return colon + 1
	}
	return 0
}

func skipFiller(text string, pos int) int {
	return len(text) - len(strings.TrimLeftFunc(text[pos:], isFiller))
}

func skipWord(text string, pos int) int {
	for pos < len(text) && text[pos] < utf8.RuneSelf && !asciiFiller[text[pos]] {
		pos++ // fast path for ASCII
	}
	for i, r := range text[pos:] {
		if isFiller(r) {
			return pos + i
		}
	}
	return len(text)
}

// isFiller reports whether r is a separator, or something that pasting adds: a
// space, a quote, a line continuation or an invisible mark.
func isFiller(r rune) bool {
	if r < utf8.RuneSelf {
		return asciiFiller[r]
	}
	return unicode.In(r, unicode.White_Space, unicode.Cf, unicode.Quotation_Mark)
}

var asciiFiller = [utf8.RuneSelf]bool{
	',': true, ' ': true, '\t': true, '\n': true, '\v': true, '\f': true, '\r': true,
	'"': true, '\'': true, '`': true, '\\': true,
}

func isPrintableASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}

func isSchemeName(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return r >= utf8.RuneSelf || !unicode.IsLetter(r) && !unicode.IsDigit(r)
	})
}

// macaroonPrefix returns the prefix that marks text as a macaroon, or "".
func macaroonPrefix(text string) string {
	for _, prefix := range macaroonPrefixes {
		if strings.HasPrefix(text, prefix) {
			return prefix
		}
	}
	return ""
}
