package rules

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/textfile"
)

const (
	// write stands for every method but GET, HEAD and OPTIONS.
	write       = "write"
	maxSegments = 64
)

// A Line is one rule. It does not change once it is parsed.
type Line struct {
	Number int // in its file, or zero
	Verb   Verb

	// Text is the whole line, with single spaces and no comment. Subject is its method and path, or its tool.
	Text, Subject string

	// For is how long one approval covers the requests of a hold line, or zero.
	For time.Duration

	method, path, tool string
	segments           []string
	conditions         []macaroon.Caveat
	showPart           bool
}

// String names the line without its flags, which callers have no need to see.
func (l *Line) String() string {
	rule := verbs[l.Verb] + " " + l.Subject
	if l.Number == 0 {
		return rule
	}
	return fmt.Sprintf("line %d (%s)", l.Number, rule)
}

// Requests describes those that a line about a path covers, for reviewers, who may not know the language.
func (l *Line) Requests() string {
	method := l.method
	switch method {
	case "":
		method = "any method on"
	case write:
		method = "POST, PUT, DELETE or any other write to"
	}
	return method + " " + l.path + " (and all below it)"
}

var (
	verbs = []string{Refuse: "refuse", MCP: "mcp", Hold: "hold", Pass: "pass"}

	// methods are listed, since a misspelled one would hold nothing.
	methods = strings.Fields("GET HEAD POST PUT PATCH DELETE OPTIONS QUERY PURGE COPY MOVE LOCK UNLOCK MKCOL PROPFIND PROPPATCH REPORT SEARCH")

	pathText = regexp.MustCompile(`^(/[\w\-.~!$&'()+=@*][\w\-.~!$&'()+=:@*]*)*/?$`)
	toolText = regexp.MustCompile(`^[\w\-.:/*]+$`)
	// nextWord matches a comment, or a word that may end in a quoted part.
	nextWord = regexp.MustCompile(`^ *(?:#.*|(-[\w-]+=)?(?:"([^"]*)"|'([^']*)')(?: |$)|([^ ]+))`)
)

// Parse returns the lines of a file.
func Parse(file []byte) ([]*Line, error) {
	text, err := textfile.Decode(file)
	if err != nil {
		return nil, err
	}
	if strings.TrimSpace(text) == "" { // as a failed copy or template leaves; it would refuse nothing
		return nil, errors.New("the file is empty; to have no rules, write a comment in it")
	}
	var lines []*Line
	for i, text := range textfile.Lines(text) {
		line, err := ParseLine(text)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		if line != nil {
			line.Number = i + 1
			lines = append(lines, line)
		}
	}
	return lines, CheckTools(lines)
}

// CheckTools returns an error if lines name tools, and none names an endpoint.
func CheckTools(lines []*Line) error {
	tool := slices.IndexFunc(lines, func(l *Line) bool { return l.tool != "" })
	if tool >= 0 && !slices.ContainsFunc(lines, func(l *Line) bool { return l.Verb == MCP }) {
		return fmt.Errorf(`%v: a tool needs a line that names its endpoint, such as "mcp /mcp"`, lines[tool])
	}
	return nil
}

// ParseLine returns nil for a line that is blank or a comment.
func ParseLine(text string) (*Line, error) {
	words, err := splitWords(text)
	if err != nil || len(words) == 0 {
		return nil, err
	}
	verb := slices.Index(verbs, strings.ToLower(words[0]))
	if verb < 0 {
		return nil, fmt.Errorf("expected pass, hold, refuse or mcp, and found %s", quote(words[0]))
	}
	l := &Line{Verb: Verb(verb)}
	flags, err := l.parseSubject(words[1:])
	if err != nil {
		return nil, err
	}
	l.Text = strings.Join(append([]string{verbs[verb], l.Subject}, flags...), " ")
	if len(flags) > 0 && l.Verb != Hold {
		return nil, fmt.Errorf("expected the end of the line, since only a hold line takes flags, and found %s", quote(flags[0]))
	}
	return l, l.parseFlags(flags)
}

func splitWords(text string) (words []string, err error) {
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' }) {
		return nil, errors.New("expected one line of text, and found a control character")
	}
	for {
		parts := nextWord.FindStringSubmatch(text)
		if parts == nil || strings.HasPrefix(strings.TrimLeft(parts[0], " "), "#") {
			return words, nil
		}
		if unclosedQuote.MatchString(parts[4]) {
			return nil, fmt.Errorf("expected a closing quote, and then a space, after %s", quote(parts[4]))
		}
		words, text = append(words, strings.Join(parts[1:], "")), text[len(parts[0]):]
	}
}

var unclosedQuote = regexp.MustCompile(`^(-[\w-]+=)?["']`)

// parseSubject reads "[METHOD] /path" or "tool NAME", and returns the words after it.
func (l *Line) parseSubject(words []string) (rest []string, err error) {
	next := func() (word string) {
		if len(words) > 0 {
			word, words = words[0], words[1:]
		}
		return word
	}
	word := next()
	switch upper := strings.ToUpper(word); {
	case l.Verb == MCP:
	case upper == "TOOL":
		if l.tool = next(); !toolText.MatchString(l.tool) || strings.HasPrefix(l.tool, "-") {
			return nil, fmt.Errorf(`expected one tool's name, like "drop_table" or "list_*", and found %s`, quote(l.tool))
		}
		l.Subject = "tool " + l.tool
		return words, nil
	case upper == "WRITE":
		l.method, word = write, next()
	case slices.Contains(methods, upper):
		l.method, word = upper, next()
	case len(words) > 0 && strings.HasPrefix(words[0], "/") && !strings.HasPrefix(word, "/"):
		return nil, fmt.Errorf(`expected one known method, "write", "tool" or a path like "/db", and found %s`, quote(word))
	}
	l.path, l.segments, l.Subject = word, split(word), strings.TrimSpace(l.method+" "+word)
	switch {
	case word == "" || !pathText.MatchString(word) || strings.Contains(word+"/", "./") || strings.Contains(word, "**") || len(l.segments) > maxSegments:
		return nil, fmt.Errorf(`expected one plain path like "/db" or "/repos/*/issues", which covers all below it, with no :name, {name}, **, comma, query or %%, and found %s`, quote(word))
	case l.Verb == MCP && strings.Contains(word, "*"):
		return nil, errors.New("expected the endpoint's exact path, with no *")
	}
	return words, nil
}

func quote(word string) string {
	if word == "" {
		return "nothing"
	}
	return safetext.Quoted(safetext.Shorten(safetext.Redact(word), 80))
}
