package proxy

import (
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// A Pattern is a path with all that is below it, for one method or for any.
type Pattern struct{ method, path string }

var (
	patternText = regexp.MustCompile(`^(?:([A-Za-z-]+) +)?(/[\w\-.~!$&'()+=:@/]*)$`)
	// methods are listed, since a misspelled one would hold nothing.
	methods = strings.Fields("GET HEAD POST PUT PATCH DELETE OPTIONS QUERY PURGE COPY MOVE LOCK UNLOCK MKCOL PROPFIND PROPPATCH REPORT SEARCH")
)

// ParsePattern reads "[METHOD ]/path".
func ParsePattern(text string) (Pattern, error) {
	parts := patternText.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil || isDoubtful(parts[2]) || climbs(parts[2]) || strings.Contains(parts[2], "/:") {
		return Pattern{}, errors.New(`it must be like "/db" or "POST /search": one plain path, which covers all below it, with no wildcard, :name, comma, query or %`)
	}
	method := strings.ToUpper(parts[1])
	if method != "" && !slices.Contains(methods, method) {
		return Pattern{}, errors.New("its method is not a known one; with none, it covers all")
	}
	return Pattern{method, strings.TrimSuffix(parts[2], "/")}, nil
}

// Rules say which requests wait for approval: all but GET, HEAD and OPTIONS, and those
// that Pass covers. Hold wins. Every doubt holds: Pass covers only what it surely does,
// and Hold all that it might.
type Rules struct {
	Pass, Hold    []Pattern
	front, behind string
}

// Under returns the rules of a gate whose location and upstream have these paths. A proxy
// in front may strip the first, and a pattern may begin with either, so Hold covers each.
func (rules Rules) Under(location, upstream string) Rules {
	rules.front, rules.behind = strings.ToLower(strings.TrimRight(location, "/")), strings.ToLower(strings.TrimRight(upstream, "/"))
	return rules
}

// anyMethod stands for the method that an override might name.
const anyMethod = ""

// Holds reports whether the request needs approval. It may read the body, and puts it back.
func (rules Rules) Holds(r *http.Request) bool {
	return rules.holds(r.Method, r) || rules.holds(anyMethod, r) && overridesMethod(r)
}

func (rules Rules) holds(method string, r *http.Request) bool {
	passes := method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions
	if len(rules.Hold) == 0 && (passes || len(rules.Pass) == 0) {
		return !passes
	}
	sent, decoded := r.URL.EscapedPath(), r.URL.Path
	doubt := isDoubtful(decoded) || strings.Count(sent, "/") != strings.Count(decoded, "/")
	surely := func(p Pattern) bool {
		return (p.method == "" || p.method == method) && !doubt && isBelow(sent, p.path, "/")
	}
	// Servers take /A for /a, /a:verb for a call on it, and /a.json and /a for each other.
	lower := strings.ToLower(decoded)
	spellings := []string{lower, rules.front + lower, strings.TrimPrefix(lower, rules.front), rules.behind + lower}
	might := func(p Pattern) bool {
		sameMethod := p.method == "" || method == anyMethod || strings.EqualFold(p.method, method) ||
			p.method == http.MethodGet && strings.EqualFold(method, http.MethodHead)
		held := strings.ToLower(p.path)
		covers := func(path string) bool {
			return isBelow(path, held, "/.:") || !strings.HasSuffix(path, "/") && isBelow(held, path, ".")
		}
		return sameMethod && (doubt || slices.ContainsFunc(spellings, covers))
	}
	return slices.ContainsFunc(rules.Hold, might) || !passes && !slices.ContainsFunc(rules.Pass, surely)
}

func isBelow(path, base, separators string) bool {
	rest, ok := strings.CutPrefix(path, base)
	return ok && (rest == "" || strings.IndexByte(separators, rest[0]) >= 0)
}

// isDoubtful reports whether some server might read a decoded path as another: by merging
// slashes, cutting at a mark, decoding again, normalizing, or trimming a segment.
func isDoubtful(path string) bool {
	return strings.ContainsFunc(path, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`\;%?#`, r) }) ||
		strings.Contains(path, "//") || strings.Contains(path+"/", "./")
}

// dotSegment matches "." and "..", also with the backslashes, parameters, spaces and second
// encoding that some servers allow them.
var dotSegment = regexp.MustCompile(`(?i)([/\\]|%2f|%5c)(\.|%2e){1,2}([/\\;%?#\x00-\x20]|$)`)

func climbs(decodedPath string) bool {
	return strings.ContainsAny(decodedPath, ".%") && dotSegment.MatchString(decodedPath)
}
