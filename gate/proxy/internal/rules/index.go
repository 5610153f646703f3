package rules

import "strings"

// An entry is a line under one spelling of its path.
type entry struct {
	line    *Line
	pattern []string
}

// An index is a tree of patterns, so that a request is compared with few of them. It decides
// nothing: it only leaves out those that mightCover would reject.
type index struct {
	entries []entry
	below   map[string]*index // by stem; a segment with a wildcard is under "*"
}

// stem returns what a segment shares with all its suffixed forms.
func stem(segment string) string {
	if at := strings.IndexAny(segment, ".:"); at >= 0 {
		return segment[:at]
	}
	return segment
}

func (x *index) add(e entry) {
	for _, segment := range e.pattern {
		key := stem(segment)
		if strings.Contains(segment, "*") {
			key = "*"
		}
		if x.below == nil {
			x.below = map[string]*index{}
		}
		if x.below[key] == nil {
			x.below[key] = new(index)
		}
		x = x.below[key]
	}
	x.entries = append(x.entries, e)
}

// visit calls found with each entry that might cover the path.
func (x *index) visit(path []segment, found func(entry)) {
	if x == nil {
		return
	}
	for _, e := range x.entries {
		found(e)
	}
	if len(path) == 0 {
		return
	}
	key, rest := stem(path[0].plain), path[1:]
	if path[0].doubt == none {
		if x.below[key].visit(rest, found); key != "*" {
			x.below["*"].visit(rest, found)
		}
		return
	}
	if path[0].doubt == structure {
		rest = []segment{unknownSegment}
	}
	for other, next := range x.below {
		if other == "*" || strings.HasPrefix(other, key) {
			next.visit(rest, found)
		}
	}
}
