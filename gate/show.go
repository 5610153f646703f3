package gate

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/safetext"
)

// readBody takes in the whole body, so that what runs is what was pinned.
func (h *held) readBody(w http.ResponseWriter) *stop {
	limit, tooLarge := cmp.Or(h.MaxBody, defaultMaxBody), new(http.MaxBytesError)
	var err error
	if h.r.ContentLength > limit {
		err = tooLarge
	} else if hasBody(h.r) {
		h.body, err = io.ReadAll(http.MaxBytesReader(w, h.r.Body, limit))
	}
	switch {
	case errors.As(err, &tooLarge):
		return &stop{status: http.StatusRequestEntityTooLarge, message: fmt.Sprintf("the body is over the limit of %d bytes", limit)}
	case err != nil:
		return &stop{status: http.StatusBadRequest, message: "the body could not be read", cause: err}
	case len(h.body) == 0 && h.r.ContentLength > 0:
		return failure(errors.New("something before the gate has read the request's body, so it cannot be shown"))
	}
	return nil
}

// shown returns what reviewers see. Nothing is dropped: what would not show is spelled out.
func (h *held) shown() (summary, detail string) {
	if h.Describe != nil {
		r := *h.r
		r.Body = io.NopCloser(bytes.NewReader(h.body))
		summary, detail = h.Describe(&r, h.body)
	} else {
		detail = h.defaultDetail()
	}
	if summary == "" {
		summary = h.defaultSummary()
	}
	return spell(summary, ""), spell(detail, "\n\t")
}

// likeOurs matches text that would pass for a character that has been spelled out.
var likeOurs = strings.NewReplacer(`\u{`, `\u{5C}u{`, `\x{`, `\u{5C}x{`)

// spell leaves alone what is too long to show in any case.
func spell(text, keep string) string {
	if len(text) > pin.MostShown {
		return text
	}
	if strings.Contains(text, `\`) {
		text = likeOurs.Replace(text)
	}
	return safetext.Reveal(text, keep)
}

// defaultSummary warns of an override of the method, since chats and logs get no detail.
// It does so in our words: the header's could pass for another request.
func (h *held) defaultSummary() string {
	method := h.r.Method
	if slices.ContainsFunc(pin.MethodOverrides, func(name string) bool { return len(h.r.Header[name]) > 0 }) {
		method += " (or the method that a header names)"
	}
	return method + " " + pin.Target(h.r)
}

// defaultDetail puts the body last, under a line that no header can imitate.
func (h *held) defaultDetail() string {
	var lines []string
	if !h.isOwnHost() {
		lines = append(lines, "Host: "+h.r.Host)
	}
	for _, name := range pin.Headers(h.Headers) {
		for _, value := range h.r.Header[name] {
			lines = append(lines, name+": "+value)
		}
	}
	switch size := len(h.body); {
	case size == 0:
	case size > pin.MostShown || utf8.Valid(h.body) && bytes.IndexByte(h.body, 0) < 0:
		lines = append(lines, fmt.Sprintf("Body, %d bytes:", size), string(h.body))
	default:
		lines = append(lines, fmt.Sprintf("Body, %d bytes that are not text, in hexadecimal:", size), fmt.Sprintf("% x", h.body))
	}
	return strings.Join(lines, "\n")
}

// isOwnHost reports whether the request's host goes without saying, as it is the location's.
func (h *held) isOwnHost() bool {
	_, rest, _ := strings.Cut(h.Location, "://")
	host, _, _ := strings.Cut(rest, "/")
	return h.r.Host == host
}
