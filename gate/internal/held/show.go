package held

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"

	"github.com/macfly-go/tp/gate/internal/render"
	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/safetext"
)

// show returns what reviewers see. Nothing is left out unless the text says so, and
// invisible characters are escaped. If nothing fits the limit, the result is over it.
func (q *Request) show(limit int) (summary, detail string) {
	summary = q.requestLine()
	if q.Describe != nil {
		r := *q.HTTP
		r.Body = io.NopCloser(bytes.NewReader(q.Body))
		own, detail := q.Describe(&r, q.Body)
		return render.Line(cmp.Or(own, summary)), render.Text(detail)
	}
	lines := q.headerLines()
	if q.Summary != "" {
		summary, lines = q.Summary, slices.Insert(lines, 0, summary)
	}
	summary, detail = render.Line(summary), render.Text(strings.Join(lines, "\n"))
	if len(q.Body) == 0 {
		return summary, detail
	}
	// The body comes last, so that nothing in it can pass for a header.
	if detail != "" {
		detail += "\n"
	}
	body := render.Body{Bytes: q.Body, Header: q.HTTP.Header}
	whole := body.Whole(limit - len(summary) - len(detail))
	if !q.ShowPart || len(summary)+len(detail)+len(whole) <= limit {
		return summary, detail + whole
	}
	summary += " (only part of the body is shown)"
	detail += fmt.Sprintf("The whole body has %d bytes, and its SHA-256 is %x.\n", len(q.Body), sha256.Sum256(q.Body))
	return summary, detail + body.Start(limit-len(summary)-len(detail))
}

// requestLine warns of an override of the method, since chats and logs get no detail.
// It does so in our own words, because the header's value could pass for another request.
func (q *Request) requestLine() string {
	r := q.HTTP
	line := r.Method
	if slices.ContainsFunc(pin.MethodOverrides, func(name string) bool { return len(r.Header[name]) > 0 }) {
		line += " (or the method that a header names)"
	}
	line += " " + pin.Target(r)
	// Middleware before the gate may have rewritten the URL, and the handler gets the result.
	if handled := r.URL.RequestURI(); handled != pin.Target(r) {
		if sent, err := url.ParseRequestURI(pin.Target(r)); err != nil || sent.RequestURI() != handled {
			line += " (which the server rewrites to " + handled + ")"
		}
	}
	return line
}

func (q *Request) headerLines() (lines []string) {
	_, rest, _ := strings.Cut(q.Gate.Location, "://")
	if ownHost, _, _ := strings.Cut(rest, "/"); q.HTTP.Host != ownHost {
		lines = append(lines, "Host: "+q.HTTP.Host)
	}
	for _, name := range pin.Headers(q.Headers) {
		for _, value := range q.HTTP.Header[name] {
			if !slices.Contains(q.Hidden, name) {
				lines = append(lines, name+": "+value)
			}
		}
	}
	if len(q.Dropped) > 0 {
		lines = append(lines, q.droppedLine())
	}
	return lines
}

func (q *Request) droppedLine() string {
	const maxNames = 300 // bytes
	return "These headers are dropped, so the request would run without them: " + safetext.Shorten(strings.Join(q.Dropped, ", "), maxNames)
}
