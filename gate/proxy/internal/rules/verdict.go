package rules

import (
	"cmp"
	"reflect"
	"slices"
	"strings"

	"github.com/superfly/macaroon"
)

// A Verb says what happens to a request.
type Verb int

// The verbs, from the strictest. MCP means that the message in the request decides.
const (
	Refuse Verb = iota
	MCP
	Hold
	Pass
)

// A Verdict is what the rules say of a request. The zero value refuses.
type Verdict struct {
	Verb Verb

	// Lines are those that decided. With none, the default did: reads pass, writes are held,
	// and a path that might climb is refused.
	Lines []*Line

	// ShowPart allows a held body to be shown in part.
	ShowPart bool

	// Span is the line under whose -for one approval covers many requests, or nil.
	Span *Line

	ownApprovers bool    // the lines' approvers take the place of the command's
	holds        matches // of an MCP endpoint: the hold lines that cover it
}

// and returns the verdict on a request that has two paths.
func (v Verdict) and(other Verdict) Verdict {
	if other.Verb < v.Verb {
		v, other = other, v
	}
	if v.Verb == other.Verb {
		v.Lines = sorted(slices.Concat(v.Lines, other.Lines))
		v.ownApprovers = v.ownApprovers && other.ownApprovers
	}
	v.ShowPart = v.ShowPart && other.ShowPart
	if v.Span != other.Span {
		v.Span = nil
	}
	return v
}

// sorted orders lines by their text, so that their order in a file changes nothing.
func sorted(lines []*Line) []*Line {
	slices.SortFunc(lines, func(a, b *Line) int { return cmp.Or(strings.Compare(a.Text, b.Text), a.Number-b.Number) })
	return slices.Compact(lines)
}

// Rule names the lines that decided, for a log or a refusal.
func (v Verdict) Rule() string {
	if len(v.Lines) == 0 {
		return "default"
	}
	names := make([]string, len(v.Lines))
	for i, line := range v.Lines {
		names[i] = line.String()
	}
	return strings.Join(names, ", ")
}

// Conditions returns what the approval of a held request must meet, given the command's conditions.
func (v Verdict) Conditions(command []macaroon.Caveat) []macaroon.Caveat {
	var all []macaroon.Caveat
	for _, c := range command {
		if !isReview(c) || !v.ownApprovers {
			all = append(all, c)
		}
	}
	for _, line := range v.Lines {
		for _, c := range line.conditions {
			if !slices.ContainsFunc(all, func(other macaroon.Caveat) bool { return reflect.DeepEqual(c, other) }) {
				all = append(all, c)
			}
		}
	}
	return all
}
