package render

import (
	"bytes"
	"fmt"
	"math"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// A jsonLayout puts each member on a line of its own, down to a depth.
type jsonLayout struct {
	indent string
	depth  int
}

// jsonLayouts take less and less room.
var jsonLayouts = []jsonLayout{{"  ", math.MaxInt}, {" ", math.MaxInt}, {" ", 4}, {" ", 3}, {" ", 2}, {" ", 1}}

// indent changes only the white space between the tokens of valid JSON. Unlike json.Indent,
// it stops once it is past the limit, since deep nesting could take hundreds of megabytes.
func indent(data []byte, layout jsonLayout, limit int) string {
	var out []byte
	depth, inString := 0, false
	newLine := func(level int) {
		if depth <= layout.depth {
			out = append(append(out, '\n'), strings.Repeat(layout.indent, level)...)
		}
	}
	for i := 0; i < len(data) && len(out) <= limit; i++ {
		c := data[i]
		if inString {
			if out, inString = append(out, c), c != '"'; c == '\\' {
				i++
				out = append(out, data[i])
			}
			continue
		}
		switch c {
		case ' ', '\t', '\r', '\n':
		case '{', '[':
			out = append(out, c)
			if rest := bytes.TrimLeft(data[i+1:], " \t\r\n"); rest[0] == '}' || rest[0] == ']' {
				out, i = append(out, rest[0]), len(data)-len(rest)
				continue
			}
			depth++
			newLine(depth)
		case '}', ']':
			newLine(depth - 1)
			depth--
			out = append(out, c)
		case ',':
			out = append(out, c)
			newLine(depth)
		case ':':
			if out = append(out, c); depth <= layout.depth {
				out = append(out, ' ')
			}
		default:
			out, inString = append(out, c), c == '"'
		}
	}
	return string(out)
}

// formText has no white space, so the line breaks that form adds cannot be imitated.
var formText = regexp.MustCompile(`^[!-~]+=[!-~]*$`)

func isForm(contentType string, data []byte) bool {
	return strings.HasPrefix(strings.ToLower(contentType), "application/x-www-form-urlencoded") && formText.Match(data)
}

// form shows each field as it was sent, since an upstream may not decode it, and then decoded.
func form(text string) string {
	var lines []string
	for field := range strings.SplitSeq(text, "&") {
		lines = append(lines, field)
		if decoded, err := url.QueryUnescape(field); err == nil && decoded != field {
			lines = append(lines, "    decoded: "+strconv.Quote(decoded))
		}
	}
	return strings.Join(lines, "\n")
}

// readableRun matches a line of text within other bytes.
var readableRun = regexp.MustCompile(`[\t -~]{4,}\r?\n?`)

// binary shows each readable run in quotes on a line of its own, and the rest in hexadecimal.
func binary(data []byte) string {
	var lines []string
	end := 0
	addHex := func(upTo int) {
		if upTo > end {
			lines = append(lines, fmt.Sprintf("% x", data[end:upTo]))
		}
	}
	for _, run := range readableRun.FindAllIndex(data, -1) {
		addHex(run[0])
		lines, end = append(lines, strconv.Quote(string(data[run[0]:run[1]]))), run[1]
	}
	addHex(len(data))
	return strings.Join(lines, "\n")
}
