package proxy

import (
	"bytes"
	"strings"
)

// hasMethodField reports whether the text has "_method" as a word of its own, in any letter
// case, and with any of its characters escaped as in a URL or in JSON. PHP takes a dot for
// the underscore.
func hasMethodField(text []byte) bool {
	// Each spelling has an H, or an escape of one: these end in 48 and 68.
	for _, anchor := range []byte("hH8") {
		for at := 0; ; {
			skipped := bytes.IndexByte(text[at:], anchor)
			if skipped < 0 {
				break
			}
			at += skipped + 1
			if anchor == '8' && (at < 2 || text[at-2] != '4' && text[at-2] != '6') {
				continue
			}
			if mayBeginO(text[at:]) && endsWithMeth(text[:at]) && beginsWithOd(text[at:]) {
				return true
			}
		}
	}
	return false
}

// mayBeginO is a quick test that most text fails.
func mayBeginO(text []byte) bool {
	return len(text) > 0 && (lower(text[0]) == 'o' || text[0] == '%' || text[0] == '\\')
}

func endsWithMeth(text []byte) bool {
	var c byte
	for _, want := range []byte("htem") {
		if c, text = cutLast(text); lower(c) != want {
			return false
		}
	}
	c, text = cutLast(text)
	before, _ := cutLast(text)
	return (c == '_' || c == '.') && !isWordCharacter(before)
}

func beginsWithOd(text []byte) bool {
	o, text := cutFirst(text)
	d, text := cutFirst(text)
	after, _ := cutFirst(text)
	return lower(o) == 'o' && lower(d) == 'd' && !isWordCharacter(after)
}

// cutFirst returns the first character, unescaped, and the rest. An empty text gives zero.
func cutFirst(text []byte) (byte, []byte) {
	switch n := len(text); {
	case n == 0:
		return 0, nil
	case n >= 3 && text[0] == '%' && isHex(text[1:3]):
		return unhex(text[1:3]), text[3:]
	case n >= 6 && beginsJSONEscape(text) && isHex(text[4:6]):
		return unhex(text[4:6]), text[6:]
	}
	return text[0], text[1:]
}

// cutLast is cutFirst for the last character.
func cutLast(text []byte) (byte, []byte) {
	n := len(text)
	switch {
	case n == 0:
		return 0, nil
	case n >= 3 && text[n-3] == '%' && isHex(text[n-2:]):
		return unhex(text[n-2:]), text[:n-3]
	case n >= 6 && beginsJSONEscape(text[n-6:]) && isHex(text[n-2:]):
		return unhex(text[n-2:]), text[:n-6]
	}
	return text[n-1], text[:n-1]
}

func beginsJSONEscape(text []byte) bool {
	return text[0] == '\\' && lower(text[1]) == 'u' && text[2] == '0' && text[3] == '0'
}

func isHex(pair []byte) bool { return hexDigit(pair[0]) >= 0 && hexDigit(pair[1]) >= 0 }
func unhex(pair []byte) byte { return byte(hexDigit(pair[0])<<4 | hexDigit(pair[1])) }
func hexDigit(c byte) int    { return strings.IndexByte("0123456789abcdef", lower(c)) }

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

func isWordCharacter(c byte) bool {
	return c == '_' || '0' <= c && c <= '9' || 'a' <= lower(c) && lower(c) <= 'z'
}
