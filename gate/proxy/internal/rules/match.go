// Package rules decides whether a request passes, is held or is refused, and who must approve
// it. It has no clock and no I/O. docs/rules.md describes the language.
//
// Servers read one request in different ways, so a line covers a request surely, possibly or not
// at all (path.go). A pass line counts only when it is sure. Hold and refuse lines count whenever
// they might apply, and so a doubt only ever makes a verdict stricter.
package rules

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// A Request is what the rules see of an HTTP request.
type Request struct {
	Method string

	// Paths are percent-encoded, as they were sent: the target's, and then any Destination's.
	Paths []string

	// AnyMethod and AnyPath say that the request might name another, as with an override header.
	AnyMethod, AnyPath bool
}

// A Set is the rules of one gate, ready for matching. It is safe for concurrent use.
type Set struct {
	paths index
	tools []*Line
}

// NewSet prepares the lines of a gate whose own URL and whose upstream's have the given paths.
func NewSet(lines []*Line, locationPath, upstreamPath string) *Set {
	s := new(Set)
	for _, line := range lines {
		if line.tool != "" {
			s.tools = append(s.tools, line)
			continue
		}
		for _, pattern := range spellings(split(strings.ToLower(line.path)), locationPath, upstreamPath) {
			s.paths.add(entry{line, pattern})
		}
	}
	return s
}

// Match returns the verdict on a request. Of several paths, each adds its own demands.
func (s *Set) Match(r Request) Verdict {
	var all Verdict
	for i, path := range r.Paths {
		if v := s.matchPath(r, path); i == 0 {
			all = v
		} else {
			all = all.and(v)
		}
	}
	return all
}

func (s *Set) matchPath(r Request, sent string) Verdict {
	path, ok := parsePath(sent)
	if !ok {
		return Verdict{Verb: Refuse}
	}
	if r.AnyPath {
		path = []segment{unknownSegment}
	}
	var found matches
	s.paths.visit(path, func(e entry) {
		method := e.line.coversMethod(r)
		if method == no || !mightCover(e.pattern, path) {
			return
		}
		sure := method == surely && !r.AnyPath && surelyCovers(e.line.segments, path)
		if e.line.Verb == MCP {
			sure = sure && sent == e.line.path && !r.AnyMethod && len(r.Paths) == 1
		}
		found.add(e.line, sure)
	})

	switch endpoint := found.sure(MCP); {
	case found.any(Refuse) != nil:
		return Verdict{Verb: Refuse, Lines: found.any(Refuse)}
	case endpoint != nil:
		return Verdict{Verb: MCP, Lines: endpoint, holds: found.only(Hold)}
	case found.any(MCP) != nil:
		return Verdict{Verb: Refuse, Lines: found.any(MCP)}
	}
	return found.verdict(isRead(r.Method) && !r.AnyMethod && !r.AnyPath)
}

var plainToolName = regexp.MustCompile(`^[\w\-.:/]*`)

// MatchTool returns the verdict on a call of a tool, at an endpoint for which Match gave MCP.
func (s *Set) MatchTool(endpoint Verdict, name string) Verdict {
	var found matches
	tool := segment{plain: strings.ToLower(plainToolName.FindString(name))}
	if len(tool.plain) < len(name) { // a server might trim or normalize the rest
		tool.doubt = spelling
	}
	for _, line := range s.tools {
		if mightBe(strings.ToLower(line.tool), tool) {
			found.add(line, tool.doubt == none && glob(line.tool, name))
		}
	}
	if refusing := found.any(Refuse); refusing != nil {
		return Verdict{Verb: Refuse, Lines: refusing}
	}
	if v := found.verdict(false); v.Verb == Pass {
		return v
	}
	endpoint.holds = append(found.only(Hold), endpoint.holds...)
	return endpoint.Held()
}

// Held returns the verdict on a held message at an endpoint, such as one with an unknown method.
func (v Verdict) Held() Verdict {
	held := v.holds.verdict(false)
	held.Span = nil
	return held
}

// A coverage says how certain it is that a line applies.
type coverage int

const (
	no coverage = iota
	possibly
	surely
)

func (l *Line) coversMethod(r Request) coverage {
	upper := strings.ToUpper(r.Method)
	switch {
	case l.method == "":
		return surely
	case r.AnyMethod:
		return possibly
	case l.method == r.Method, l.method == write && r.Method == upper && !isRead(upper):
		return surely
	case l.method == upper, l.method == write && !isRead(r.Method), l.method == http.MethodGet && upper == http.MethodHead:
		return possibly
	}
	return no
}

func isRead(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions
}

// A match is a line that might cover a request.
type match struct {
	line *Line
	sure bool
}

type matches []match

func (m *matches) add(line *Line, sure bool) {
	if !slices.Contains(*m, match{line, sure}) { // a line may be found under several spellings
		*m = append(*m, match{line, sure})
	}
}

func (m matches) only(verb Verb) (kept matches) {
	for _, found := range m {
		if found.line.Verb == verb {
			kept = append(kept, found)
		}
	}
	return kept
}

func (m matches) lines(keep func(match) bool) (lines []*Line) {
	for _, found := range m {
		if keep(found) {
			lines = append(lines, found.line)
		}
	}
	return sorted(lines)
}

func (m matches) any(verb Verb) []*Line {
	return m.lines(func(found match) bool { return found.line.Verb == verb })
}

func (m matches) sure(verb Verb) []*Line {
	return m.lines(func(found match) bool { return found.line.Verb == verb && found.sure })
}

// verdict chooses between Hold and Pass.
func (m matches) verdict(passesByDefault bool) Verdict {
	holds := m.only(Hold)
	if holds == nil {
		if passing := m.sure(Pass); passing != nil || passesByDefault {
			return Verdict{Verb: Pass, Lines: passing}
		}
		return Verdict{Verb: Hold}
	}
	v := Verdict{Verb: Hold, Lines: holds.any(Hold), ownApprovers: true}
	for _, found := range holds {
		v.ownApprovers = v.ownApprovers && found.sure && found.line.NamesApprovers()
		v.ShowPart = v.ShowPart || found.sure && found.line.showPart
	}
	if first := holds[0]; len(holds) == 1 && first.sure && first.line.For > 0 {
		v.Span = first.line
	}
	return v
}
