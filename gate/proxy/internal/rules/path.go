package rules

import (
	"net/url"
	"strings"
	"unicode"
)

// A doubt says how differently servers might read a segment.
type doubt int

const (
	none      doubt = iota
	spelling        // as another name, by trimming or normalizing it
	structure       // as no segment or as several, or as the end of the path
)

// A segment is one part of a request's path, or a tool's name.
type segment struct {
	sent, decoded string
	doubt         doubt

	// plain is the text that every server reads alike, in lower case: all of it, or the part
	// before the first doubtful character.
	plain string
}

var unknownSegment = segment{doubt: structure}

// parsePath returns false for a path that is malformed, or might climb.
func parsePath(sent string) ([]segment, bool) {
	rest, isAbsolute := strings.CutPrefix(sent, "/")
	decoded, err := url.PathUnescape(sent)
	if !isAbsolute || err != nil || mightClimb(decoded) {
		return nil, false
	}
	path := make([]segment, 0, min(strings.Count(sent, "/"), maxSegments+1))
	for part := range strings.SplitSeq(rest, "/") {
		decoded, _ := url.PathUnescape(part) // as the whole did
		if path = append(path, parseSegment(part, decoded)); len(path) > maxSegments {
			break // no pattern goes so far
		}
	}
	if rest == "" || strings.HasSuffix(rest, "/") && len(path) <= maxSegments {
		path[len(path)-1].doubt = none // a final slash moves nothing
	}
	return path, true
}

func parseSegment(sent, decoded string) segment {
	s, plain := segment{sent: sent, decoded: decoded}, decoded
	if at := strings.IndexFunc(decoded, func(r rune) bool { return doubtOf(r) != none }); at >= 0 {
		plain = decoded[:at]
	}
	if plain = strings.TrimRight(plain, "."); plain != decoded {
		s.doubt = spelling
	}
	mightVanish := strings.TrimFunc(decoded, func(r rune) bool { return r == '.' || r == ' ' || unicode.IsMark(r) }) == ""
	if mightVanish || strings.ContainsFunc(decoded[len(plain):], func(r rune) bool { return doubtOf(r) == structure }) {
		s.doubt = structure
	}
	s.plain = strings.ToLower(plain)
	return s
}

func doubtOf(r rune) doubt {
	switch {
	case r == '/' || r == '\\' || r == ';' || r == '%' || r == '?' || r == '#':
		return structure
	case ' ' < r && r <= '~':
		return none
	case r == ' ' || unicode.In(r, unicode.L, unicode.M, unicode.Nd):
		return spelling
	}
	return structure
}

// surelyCovers reports whether every server reads the path as the pattern, or as one below it.
func surelyCovers(pattern []string, path []segment) bool {
	if len(path) < len(pattern) {
		return false
	}
	for i, want := range pattern {
		if s := path[i]; s.doubt == structure || s.sent == "" || !glob(want, s.sent) || !glob(want, s.decoded) {
			return false
		}
	}
	return true
}

// mightCover reports whether some server might read the path as the pattern, or as one below it.
// The pattern is in lower case.
func mightCover(pattern []string, path []segment) bool {
	for i, want := range pattern {
		if i == len(path) {
			return false
		}
		endsPath := i+1 == len(path) || path[i+1].plain == ""
		switch s := path[i]; {
		case i == len(pattern)-1:
			return mightBe(want, s) || mightAddSuffix(want, s) || endsPath && mightDropSuffix(want, s)
		case !mightBe(want, s):
			return false
		case s.doubt == structure:
			return true
		}
	}
	return true
}

// mightBe takes a doubtful segment for any that begins with its plain part.
func mightBe(want string, s segment) bool {
	if s.doubt == none {
		return glob(want, s.plain)
	}
	head, _, isWild := strings.Cut(want, "*")
	return strings.HasPrefix(head, s.plain) || isWild && strings.HasPrefix(s.plain, head)
}

// mightAddSuffix is for servers that take /a.json for /a, and /a:verb for a call on it.
func mightAddSuffix(want string, s segment) bool {
	return strings.ContainsAny(s.plain, ".:") && (glob(want+".*", s.plain) || glob(want+":*", s.plain))
}

// mightDropSuffix is for servers that take /a for /a.json.
func mightDropSuffix(want string, s segment) bool {
	for i := 1; i < len(want); i++ {
		if want[i] == '.' && glob(want[:i], s.plain) {
			return true
		}
	}
	return false
}

// glob reports whether the text matches the pattern, in which a star stands for any text.
func glob(pattern, text string) bool {
	head, pattern, isWild := strings.Cut(pattern, "*")
	text, ok := strings.CutPrefix(text, head)
	if !ok || !isWild {
		return ok && text == ""
	}
	for {
		part, rest, more := strings.Cut(pattern, "*")
		if !more {
			return strings.HasSuffix(text, part)
		}
		if _, text, ok = strings.Cut(text, part); !ok {
			return false
		}
		pattern = rest
	}
}

// split returns the segments of a pattern's path.
func split(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

// spellings returns the patterns that a line might mean. A proxy in front may strip the location's
// path or keep it, and the line's author may have begun with that path, the upstream's, or neither.
func spellings(pattern []string, locationPath, upstreamPath string) [][]string {
	all := [][]string{pattern}
	location, upstream := split(strings.ToLower(locationPath)), split(strings.ToLower(upstreamPath))
	if len(location) > 0 {
		all = append(all, append(location[:len(location):len(location)], pattern...))
	}
	for _, prefix := range [][]string{location, upstream} {
		shared := min(len(prefix), len(pattern))
		if path, _ := parsePath("/" + strings.Join(prefix, "/")); shared > 0 && mightCover(pattern[:shared], path) {
			all = append(all, pattern[shared:])
		}
	}
	return all
}
