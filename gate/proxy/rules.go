package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/proxy/internal/rules"
	"github.com/macfly-go/tp/internal/policy"
)

const maxRulesFile = 4 << 20

// Rules say which requests pass, are held or are refused, and who approves them. The zero
// value passes GET, HEAD and OPTIONS, and holds the rest. docs/rules.md has the language:
//
//	pass    POST /search
//	hold    write /db  -approver-group dba
//	refuse  /admin
type Rules struct{ lines []*rules.Line }

// ReadRules reads a rules file. The error for a mistake has the line's number.
func ReadRules(r io.Reader) (Rules, error) {
	file, err := io.ReadAll(io.LimitReader(r, maxRulesFile+1))
	if err != nil {
		return Rules{}, err
	}
	if len(file) > maxRulesFile {
		return Rules{}, fmt.Errorf("the rules are over the limit of %d MiB", maxRulesFile>>20)
	}
	lines, err := rules.Parse(file)
	if err != nil {
		return Rules{}, err
	}
	return Rules{lines}, nil
}

// Add adds one line, such as "hold /secrets".
func (r *Rules) Add(line string) error {
	parsed, err := rules.ParseLine(strings.TrimSpace(line))
	if parsed != nil && err == nil {
		r.lines = append(slices.Clip(r.lines), parsed)
	}
	return err
}

// checkRules finds the lines that the other settings cannot carry out.
func (s *server) checkRules() error {
	confirmsAlone := !policy.Of(s.Conditions).NeedsReview()
	for _, line := range s.Rules.lines {
		var err error
		switch {
		case line.For > 0 && s.gate.Wait == 0:
			err = errors.New("-for needs a gate that waits (-wait, or Gate.Wait)")
		case line.Verb == rules.MCP && s.gate.Wait == 0:
			err = errors.New("mcp needs a gate that waits (-wait, or Gate.Wait)")
		case line.NamesApprovers() && confirmsAlone:
			err = errors.New("a line cannot name approvers where a -user confirms alone; give the gate its own -approver or -approver-group")
		}
		if err != nil {
			return fmt.Errorf("%v: %w", line, err)
		}
	}
	return rules.CheckTools(s.Rules.lines)
}

// judge returns the verdict of the rules, or else the outcome of a request that cannot be judged.
func (c *call) judge() (rules.Verdict, *core.Outcome) {
	r := rules.Request{
		Method: c.r.Method, Paths: append([]string{c.r.URL.EscapedPath()}, c.destinations()...),
		AnyMethod: headOverridesMethod(c.r), AnyPath: c.namesAnotherPath(),
	}
	verdict := c.rules.Match(r)
	if r.AnyMethod || verdict.Verb == rules.Refuse || verdict.Verb == rules.MCP || !mightParseBody(c.r) {
		return verdict, nil
	}
	// The body is searched only if a method in it would change the verdict.
	r.AnyMethod = true
	stricter := c.rules.Match(r)
	if reflect.DeepEqual(stricter, verdict) {
		return verdict, nil
	}
	overrides, failure := c.bodyOverridesMethod()
	if overrides {
		return stricter, failure
	}
	return verdict, failure
}

// destinations returns the paths in WebDAV's Destination header, without the upstream's own path,
// as the rules take them. The header is forwarded unchanged, so a value that is not plainly within
// the upstream could name any path. It gets an empty first segment, which the rules read so.
func (c *call) destinations() (paths []string) {
	base := basePath(c.upstream)
	for _, value := range c.r.Header["Destination"] {
		path := "//" + value
		if parts := plainDestination.FindStringSubmatch(value); parts != nil && isWithin(parts[1], base) {
			path = cmp.Or(parts[1][len(base):], "/")
		}
		paths = append(paths, path)
	}
	return paths
}

// plainDestination matches a URL or an absolute path, if all parsers agree where the path begins and ends.
var plainDestination = regexp.MustCompile(`^(?:(?i:https?)://[\w.:@\[\]-]+)?(/[^?#]*)$`)

// refusal returns the outcome of a request that the rules refuse.
func refusal(verdict rules.Verdict) *core.Outcome {
	if len(verdict.Lines) == 0 {
		return core.Failure(http.StatusBadRequest, `the path or the Destination is malformed, or has what some servers read as a "." or ".." segment`)
	}
	return core.Failure(http.StatusForbidden, "the gate refuses this request, since it falls under or might be read as "+verdict.Rule()+"; no approval can allow it")
}
