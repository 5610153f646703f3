// Package render turns a request's text and body into what reviewers read. It adds line
// breaks and escapes, and leaves nothing out.
package render

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"net/http"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/safetext"
)

// Line returns text with its invisible characters and line breaks escaped.
func Line(text string) string { return escape(text, "") }

// Text is Line for text that keeps its line breaks and tabs.
func Text(text string) string { return escape(text, "\n\t") }

// lookalikes escapes text that would pass for an escaped character.
var lookalikes = strings.NewReplacer(`\u{`, `\u{5C}u{`, `\x{`, `\u{5C}x{`)

func escape(text, keep string) string {
	if len(text) > pin.MostShownWaiting { // it is too long for any gate to show
		return text
	}
	if strings.Contains(text, `\`) {
		text = lookalikes.Replace(text)
	}
	return safetext.Reveal(text, keep)
}

// A Body is a request's body, with the headers that say how to read it.
type Body struct {
	Bytes  []byte
	Header http.Header
}

// Whole returns all of the body below a heading, in the most readable layout that fits in
// limit bytes. If none fits, the result is longer than that.
func (b Body) Whole(limit int) (text string) {
	if len(b.Bytes) > limit {
		return string(b.Bytes[:max(limit+1, 0)])
	}
	for layout := range b.layouts(limit) {
		if text = Text(layout); len(text) <= limit {
			break
		}
	}
	return text
}

// Start returns as much of the body as fits in limit bytes, and says that the rest is missing.
func (b Body) Start(limit int) string {
	const maxBinary = 2 << 10 // nobody reads more of it
	const ending = "\n[The rest of the body is not shown.]"
	limit = max(limit-len(ending), 0)
	data, heading := b.Bytes, "It begins"
	if unpacked, note, _ := b.unpack(limit); len(unpacked) > 0 {
		data, heading = unpacked, "Unpacked from gzip"+note+", it begins"
	}
	var text string
	switch start := trimPartialRune(data[:min(len(data), limit)]); {
	case !isText(start):
		text = heading + ", in hexadecimal with any text in quotes:\n" + binary(start[:min(len(start), maxBinary)])
	case isJSON(data):
		text = heading + ", as indented JSON:\n" + indent(data, jsonLayouts[0], limit)
	default:
		text = heading + ":\n" + string(start)
	}
	cut := func(text string) string { return string(trimPartialRune([]byte(text[:min(len(text), limit)]))) }
	return cut(Text(cut(text))) + ending
}

// layouts yields the ways to show the body, from the most readable to the plainest.
func (b Body) layouts(limit int) iter.Seq[string] {
	return func(yield func(string) bool) {
		if unpacked, note, whole := b.unpack(limit); whole {
			if !b.layOut(unpacked, fmt.Sprintf("Body, %d bytes of gzip%s, unpacked to %d bytes", len(b.Bytes), note, len(unpacked)), limit, yield) {
				return
			}
		}
		const warning = "The body has a Content-Encoding, and cannot be shown unpacked. It may hold far more than is shown here.\n"
		heading := fmt.Sprintf("Body, %d bytes", len(b.Bytes))
		if len(b.Header["Content-Encoding"]) == 0 || b.layOut(b.Bytes, warning+heading, limit, yield) {
			b.layOut(b.Bytes, heading, limit, yield)
		}
	}
}

// layOut yields the layouts of data, and reports whether more are wanted.
func (b Body) layOut(data []byte, heading string, limit int, yield func(string) bool) bool {
	switch {
	case !isText(data):
		heading += " that are not text, in hexadecimal"
		return (!readableRun.Match(data) || yield(heading+" with any text in quotes:\n"+binary(data))) &&
			yield(fmt.Sprintf("%s:\n% x", heading, data))
	case isJSON(data):
		for _, layout := range jsonLayouts {
			if !yield(heading + " of JSON, indented:\n" + indent(data, layout, limit)) {
				return false
			}
		}
	case isForm(b.Header.Get("Content-Type"), data):
		if !yield(heading + " of a form, with a line for each field:\n" + form(string(data))) {
			return false
		}
	}
	return yield(heading + ":\n" + string(data))
}

// formField matches what could be a field of a form, as far as it is printable ASCII and has a "=".
var formField = regexp.MustCompile(`[&;][ -%'-~]+=[ -%'-~]*`)

// unpack returns up to limit bytes of what a gzip body holds, and whether that is all that
// the body holds. The note has what a server would find if it did not unpack the body.
func (b Body) unpack(limit int) (unpacked []byte, note string, whole bool) {
	if !strings.EqualFold(strings.Join(b.Header["Content-Encoding"], ","), "gzip") {
		return nil, "", false
	}
	packed := bytes.NewReader(b.Bytes)
	r, err := gzip.NewReader(packed)
	if err != nil || r.Comment != "" || len(r.Extra) > 0 { // an upstream that does not unpack would read these
		return nil, "", false
	}
	if r.Name != "" {
		note = fmt.Sprintf(" named %q", r.Name)
	}
	if fields := formField.FindAll(b.Bytes[:min(len(b.Bytes), limit)], -1); fields != nil {
		note += fmt.Sprintf(" that, read as a form without unpacking, has %q", fields)
	}
	r.Multistream(false) // one gzip file can follow another, and some servers read only the first
	unpacked, err = io.ReadAll(io.LimitReader(r, int64(limit)+1))
	return unpacked, note, err == nil && len(unpacked) <= limit && packed.Len() == 0
}

func isText(data []byte) bool { return utf8.Valid(data) && bytes.IndexByte(data, 0) < 0 }

func isJSON(data []byte) bool {
	start := bytes.TrimSpace(data)
	return len(start) > 2 && (start[0] == '{' || start[0] == '[') && json.Valid(data)
}

// trimPartialRune drops the first bytes of a character that was cut off at the end.
func trimPartialRune(data []byte) []byte {
	for i := len(data) - 1; i >= max(len(data)-utf8.UTFMax, 0); i-- {
		if utf8.RuneStart(data[i]) && !utf8.FullRune(data[i:]) {
			return data[:i]
		}
	}
	return data
}
