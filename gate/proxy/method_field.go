package proxy

import (
	"bytes"
	"encoding/hex"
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

// escapes begin a character that is spelled as two hexadecimal digits.
var escapes = []string{"%", `\u00`, `\U00`}

// cutFirst returns the first character, unescaped, and the rest. An empty text gives zero.
func cutFirst(text []byte) (byte, []byte) {
	for _, escape := range escapes {
		if size := len(escape) + 2; len(text) >= size {
			if c, ok := unescape(text[:size], escape); ok {
				return c, text[size:]
			}
		}
	}
	if len(text) == 0 {
		return 0, nil
	}
	return text[0], text[1:]
}

// cutLast is cutFirst for the last character.
func cutLast(text []byte) (byte, []byte) {
	for _, escape := range escapes {
		if start := len(text) - len(escape) - 2; start >= 0 {
			if c, ok := unescape(text[start:], escape); ok {
				return c, text[:start]
			}
		}
	}
	if len(text) == 0 {
		return 0, nil
	}
	return text[len(text)-1], text[:len(text)-1]
}

func unescape(text []byte, escape string) (byte, bool) {
	if text[0] != escape[0] || string(text[:len(escape)]) != escape {
		return 0, false
	}
	var c [1]byte
	_, err := hex.Decode(c[:], text[len(escape):])
	return c[0], err == nil
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

func isWordCharacter(c byte) bool {
	return c == '_' || '0' <= c && c <= '9' || 'a' <= lower(c) && lower(c) <= 'z'
}
