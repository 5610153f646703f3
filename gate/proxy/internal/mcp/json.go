package mcp

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	// maxDepth is how deeply a message's objects and arrays may nest.
	maxDepth = 64
	// maxHeldValues bounds the memory that [canonical] takes. Reviewers can be shown fewer.
	maxHeldValues = 20_000
)

// An object has the text of each of its values.
type object map[string]json.RawMessage

// has reports whether a member is there, and is not null.
func (o object) has(key string) bool { return o[key] != nil && string(o[key]) != "null" }

// text returns a member's value if that is a string.
func (o object) text(key string) (s string, ok bool) {
	if value := o[key]; len(value) > 0 && value[0] == '"' {
		return unquote(value), true
	}
	return "", false
}

// leadingMembers returns an object's members up to the first that is malformed or cut off.
func leadingMembers(data []byte) object {
	found, decoder := object{}, json.NewDecoder(bytes.NewReader(data))
	if first, _ := decoder.Token(); first != json.Delim('{') {
		return found
	}
	for {
		token, _ := decoder.Token()
		key, isKey := token.(string)
		var value json.RawMessage
		if !isKey || decoder.Decode(&value) != nil || decoder.InputOffset() == int64(len(data)) { // a number might go on
			return found
		}
		found[key] = value
	}
}

// unquote decodes a valid JSON string.
func unquote(quoted []byte) string {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return string(quoted[1 : len(quoted)-1])
	}
	var s string
	_ = json.Unmarshal(quoted, &s) // valid, so it cannot fail
	return s
}

// fold returns one spelling for the keys that some parser takes for the same. Going through
// upper case first also joins the long s with s, and the dotless i with i.
func fold(key string) string {
	return strings.Map(func(r rune) rune { return unicode.ToLower(unicode.ToUpper(r)) }, key)
}

// A scanner refuses the valid JSON that parsers read in different ways. It leaves the grammar
// to encoding/json, so it must only be given what [json.Valid] accepts.
type scanner struct {
	data   []byte
	at     int
	values int
	held   bool // maxHeldValues applies, and keys that differ only in letter case count as repeated
}

// members returns the members of an object, after checking everything in it.
func members(valid []byte, held bool) (object, error) {
	s, found := scanner{data: valid, held: held}, object{}
	if s.next() != '{' {
		return nil, errors.New("a message, its params and their _meta must each be one JSON object; the gate takes no batch")
	}
	return found, s.object(1, found)
}

// next moves to the next value, key or closing bracket, and returns its first byte.
func (s *scanner) next() byte {
	for strings.IndexByte(" \t\r\n,:", s.data[s.at]) >= 0 {
		s.at++
	}
	return s.data[s.at]
}

func (s *scanner) value(depth int) (err error) {
	s.values++
	switch first := s.next(); {
	case s.held && s.values > maxHeldValues:
		return fmt.Errorf("the message has over %d values, which is too many to review", maxHeldValues)
	case first == '"':
		return s.string()
	case first != '{' && first != '[':
		s.at += bytes.IndexAny(s.data[s.at:], " \t\r\n,]}")
		return nil
	case depth > maxDepth:
		return fmt.Errorf("the message nests more than %d deep", maxDepth)
	case first == '{':
		return s.object(depth, nil)
	}
	for s.at++; err == nil && s.next() != ']'; {
		err = s.value(depth + 1)
	}
	s.at++
	return err
}

// object adds the members to found, unless that is nil.
func (s *scanner) object(depth int, found object) error {
	seen := map[string]struct{}{}
	for s.at++; s.next() != '}'; {
		start := s.at
		if err := s.string(); err != nil {
			return err
		}
		key := unquote(s.data[start:s.at])
		spelling := key
		if s.held {
			spelling = fold(key)
		}
		if _, repeated := seen[spelling]; repeated {
			return fmt.Errorf("the key %.40q is repeated, perhaps in another letter case", key)
		}
		if strings.Contains(key, "\x00") { // a parser in C ends the key there
			return fmt.Errorf("the key %.40q has a NUL", key)
		}
		seen[spelling] = struct{}{}

		s.next()
		start = s.at
		if err := s.value(depth + 1); err != nil {
			return err
		}
		if found != nil {
			found[key] = s.data[start:s.at:s.at]
		}
	}
	s.at++
	return nil
}

// string refuses half of a surrogate pair, which parsers keep, replace or drop.
func (s *scanner) string() error {
	for s.at++; s.data[s.at] != '"'; s.at++ {
		if s.data[s.at] != '\\' {
			continue
		}
		if r := s.escapedRune(); utf16.IsSurrogate(r) {
			s.at += len(`\uD800`)
			if utf16.DecodeRune(r, s.escapedRune()) == utf8.RuneError {
				return errors.New("a string has half of a surrogate pair, which is no character")
			}
		}
		s.at++ // past what is escaped, which may be a quote
	}
	s.at++
	return nil
}

// escapedRune returns the value of the \u escape that the scanner is at, or else zero.
func (s *scanner) escapedRune() rune {
	digits, ok := bytes.CutPrefix(s.data[s.at:], []byte(`\u`))
	if !ok {
		return 0
	}
	n, _ := strconv.ParseUint(string(digits[:4]), 16, 16) // valid, so it cannot fail
	return rune(n)
}

// encode writes JSON with the keys of each map in order, and without escapes for HTML.
func encode(v any) []byte {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(v) // only strings, maps and valid JSON get here
	return bytes.TrimSuffix(out.Bytes(), []byte("\n"))
}

// canonical returns the one spelling of a valid value: keys in order, no spaces, the fewest
// escapes, and numbers as they were written.
func canonical(valid []byte) []byte {
	var v any
	decoder := json.NewDecoder(bytes.NewReader(valid))
	decoder.UseNumber()
	_ = decoder.Decode(&v) // valid, so it cannot fail
	return encode(v)
}
