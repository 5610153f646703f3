package held

import (
	"bytes"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/safetext"
)

// show returns what reviewers see. Nothing is left out, and invisible characters are escaped.
func (q *Request) show(int) (summary, detail string) {
	if q.Describe != nil {
		r := *q.HTTP
		r.Body = io.NopCloser(bytes.NewReader(q.Body))
		summary, detail = q.Describe(&r, q.Body)
	} else {
		detail = q.defaultDetail()
	}
	if summary == "" {
		summary = q.defaultSummary()
	}
	return escape(summary, ""), escape(detail, "\n\t")
}

// escapeLookalikes escapes text that would look like an escaped character.
var escapeLookalikes = strings.NewReplacer(`\u{`, `\u{5C}u{`, `\x{`, `\u{5C}x{`)

// escape leaves alone what is too long to show in any case.
func escape(text, keep string) string {
	if len(text) > pin.MostShownWaiting {
		return text
	}
	if strings.Contains(text, `\`) {
		text = escapeLookalikes.Replace(text)
	}
	return safetext.Reveal(text, keep)
}

// defaultSummary warns of an override of the method, since chats and logs get no detail.
// It does so in our words: the header's could pass for another request.
func (q *Request) defaultSummary() string {
	method := q.HTTP.Method
	if slices.ContainsFunc(pin.MethodOverrides, func(name string) bool { return len(q.HTTP.Header[name]) > 0 }) {
		method += " (or the method that a header names)"
	}
	summary := method + " " + pin.Target(q.HTTP)
	// Middleware before the gate may have rewritten the URL, and the handler gets the result.
	if handled := q.HTTP.URL.RequestURI(); handled != pin.Target(q.HTTP) {
		if sent, err := url.ParseRequestURI(pin.Target(q.HTTP)); err != nil || sent.RequestURI() != handled {
			summary += " (which the server rewrites to " + handled + ")"
		}
	}
	return summary
}

func (q *Request) droppedLine() string {
	const maxNames = 300 // bytes
	return "These headers are dropped, so the request would run without them: " + safetext.Shorten(strings.Join(q.Dropped, ", "), maxNames)
}

// defaultDetail puts the body last, under a line that no header can imitate.
func (q *Request) defaultDetail() string {
	var lines []string
	if !q.isOwnHost() {
		lines = append(lines, "Host: "+q.HTTP.Host)
	}
	for _, name := range pin.Headers(q.Headers) {
		for _, value := range q.HTTP.Header[name] {
			lines = append(lines, name+": "+value)
		}
	}
	if len(q.Dropped) > 0 {
		lines = append(lines, q.droppedLine())
	}
	switch size := len(q.Body); {
	case size == 0:
	case size > pin.MostShownWaiting || utf8.Valid(q.Body) && bytes.IndexByte(q.Body, 0) < 0:
		lines = append(lines, fmt.Sprintf("Body, %d bytes:", size), string(q.Body))
	default:
		lines = append(lines, fmt.Sprintf("Body, %d bytes that are not text, in hexadecimal:", size), fmt.Sprintf("% x", q.Body))
	}
	return strings.Join(lines, "\n")
}

// isOwnHost reports whether the request's host goes without saying, as it is the location's.
func (q *Request) isOwnHost() bool {
	_, rest, _ := strings.Cut(q.Gate.Location, "://")
	host, _, _ := strings.Cut(rest, "/")
	return q.HTTP.Host == host
}
