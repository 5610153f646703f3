// Package mcp reads what a client sends to an endpoint of the Model Context Protocol's
// Streamable HTTP transport, in the revisions of 2025 and 2026-07-28, and writes a gate's
// answers. It has no clock or I/O.
//
// A gate decides from a message that the upstream will parse again, so [Read] refuses
// whatever two parsers might read differently.
package mcp

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// HeaderSession names the session, in the revisions of 2025.
const HeaderSession = "Mcp-Session-Id"

// A Kind says how a gate treats a message.
type Kind int

const (
	Unknown      Kind = iota // a request whose method might do anything
	Harmless                 // only reads, or keeps the session going
	ToolCall                 // runs the tool that the message names
	Cancellation             // says that the client has given up on a request
)

const callTool = "tools/call"

var (
	harmlessRequests = []string{
		"initialize", "server/discover", "ping", "logging/setLevel", "subscriptions/listen", "completion/complete",
		"tools/list", "prompts/list", "prompts/get",
		"resources/list", "resources/templates/list", "resources/read", "resources/subscribe", "resources/unsubscribe",
		"tasks/list", "tasks/get", "tasks/result", "tasks/update", "tasks/cancel", // of a call that has been let through
	}
	messageKeys = []string{"jsonrpc", "id", "method", "params", "result", "error"}
	// decidingParams are the keys of params that a gate reads.
	decidingParams = []string{"name", "arguments", "_meta", "requestId"}
)

// A Message is one request, notification or response.
type Message struct {
	Kind   Kind
	Method string // empty for a response
	Tool   string // of a ToolCall

	// RequestID is the same for a request and for its Cancellation, however each spells it.
	RequestID string

	fields, params object
}

// Read reads the body of a POST in time proportional to its size, which the caller must
// limit. The message refers to body. With an error, it is only as good as a [Guess].
func Read(header http.Header, body []byte) (*Message, error) {
	m := new(Message)
	if err := m.parse(header, body); err != nil {
		return Guess(body), err
	}
	if err := m.classify(); err != nil {
		return m, err
	}
	return m, m.checkHeaders(header)
}

// Guess returns what a client meant by a message that is refused, given all or the start of it.
// The result is good for answering the client and for stopping a request, never for allowing one.
func Guess(start []byte) *Message {
	m := &Message{fields: leadingMembers(start)}
	m.params = leadingMembers(m.fields["params"])
	_ = m.classify() // which leaves Unknown what it cannot tell
	return m
}

func (m *Message) parse(header http.Header, body []byte) error {
	switch {
	case !isPlainJSON(header):
		return errors.New("the Content-Type must be application/json, in UTF-8 and with no Content-Encoding")
	case !utf8.Valid(body):
		return errors.New("the message is not UTF-8")
	case !json.Valid(body):
		return fmt.Errorf("the message is not one JSON value: %w", json.Unmarshal(body, new(struct{})))
	}
	fields, err := members(body, false)
	if err != nil {
		return err
	}
	m.fields = fields
	for key := range fields {
		if !slices.Contains(messageKeys, key) {
			return fmt.Errorf("%.40q is not a key of a JSON-RPC message", key)
		}
	}
	if fields.has("params") {
		if m.params, err = members(fields["params"], false); err != nil {
			return err
		}
	}
	for key := range m.params {
		if err := checkSpelling(key, decidingParams...); err != nil {
			return err
		}
	}
	return nil
}

// isPlainJSON reports whether the upstream will take the body's bytes as the gate does.
func isPlainJSON(header http.Header) bool {
	types := header["Content-Type"]
	if len(types) != 1 || len(header["Content-Encoding"]) > 0 {
		return false
	}
	mediaType, options, err := mime.ParseMediaType(types[0])
	if strings.EqualFold(options["charset"], "utf-8") {
		delete(options, "charset")
	}
	return err == nil && mediaType == "application/json" && len(options) == 0
}

// checkSpelling refuses a word that differs from a known one only in letter case or in
// punctuation, which lenient parsers ignore.
func checkSpelling(word string, known ...string) error {
	if slices.Contains(known, word) {
		return nil
	}
	letters := func(s string) string {
		return strings.Join(strings.FieldsFunc(fold(s), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }), "")
	}
	bare := letters(word)
	for _, right := range known {
		if bare == letters(right) {
			return fmt.Errorf("%.40q must be spelled %q", word, right)
		}
	}
	return nil
}

func (m *Message) classify() error {
	version, _ := m.fields.text("jsonrpc")
	isResponse := m.fields["result"] != nil || m.fields["error"] != nil
	m.Method, _ = m.fields.text("method")
	m.RequestID = requestID(m.fields, "id")
	switch {
	case version != "2.0":
		return errors.New(`the message lacks "jsonrpc": "2.0"`)
	case isResponse && m.fields["method"] == nil:
		m.Kind = Harmless
	case isResponse || !isName(m.Method):
		return errors.New("the message must have either a method's name, or a result or an error")
	case m.fields["id"] == nil && m.Method == "notifications/cancelled":
		m.Kind, m.RequestID = Cancellation, requestID(m.params, "requestId")
	case m.fields["id"] == nil && strings.HasPrefix(m.Method, "notifications/"):
		m.Kind = Harmless
	case m.RequestID == "":
		return errors.New("a request needs an id that is a string or a number")
	case slices.Contains(harmlessRequests, m.Method):
		m.Kind = Harmless
	case m.Method == callTool:
		m.Kind = ToolCall
		tool, _ := m.params.text("name")
		if !isName(tool) {
			return errors.New("the call needs a tool's name, in printable characters and with no space around it")
		}
		m.Tool = tool
	default:
		return checkSpelling(m.Method, callTool) // or the rules about tools would miss it
	}
	return nil
}

// isName reports whether s is a name that no server would trim or cut short.
func isName(s string) bool {
	const maxName = 256
	return s != "" && len(s) <= maxName && s == strings.TrimSpace(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) })
}

// requestID returns one spelling of an ID, or "" if there is none.
func requestID(o object, key string) string {
	if s, ok := o.text(key); ok {
		return strconv.Quote(s)
	}
	if n, err := strconv.ParseFloat(string(o[key]), 64); err == nil {
		return strconv.FormatFloat(n, 'g', -1, 64)
	}
	return ""
}

// checkHeaders compares the body with the headers that mirror it, since something behind
// the gate may act on those.
func (m *Message) checkHeaders(header http.Header) error {
	for name, values := range header {
		var want string
		switch {
		case mightBeHeader(name, "Method"):
			want = m.Method
		case mightBeHeader(name, "Name"):
			want = m.subject()
		default:
			continue
		}
		if len(values) != 1 || decodeHeader(values[0]) != want {
			return fmt.Errorf("%w: %s", ErrHeaderMismatch, name)
		}
	}
	return nil
}

// mightBeHeader reports whether name is "Mcp-" and the word, with any character for the hyphen.
// Servers that use CGI's names take other punctuation for one.
func mightBeHeader(name, word string) bool {
	return len(name) == len("Mcp-")+len(word) && strings.EqualFold(name[:len("Mcp")], "Mcp") && strings.EqualFold(name[len("Mcp-"):], word)
}

// ErrHeaderMismatch is the one error of [Read] for which the protocol requires status 400.
var ErrHeaderMismatch = errors.New("a header disagrees with the message")

// subject returns what Mcp-Name mirrors.
func (m *Message) subject() string {
	key := "name"
	if strings.HasPrefix(m.Method, "resources/") {
		key = "uri"
	} else if strings.HasPrefix(m.Method, "tasks/") {
		key = "taskId"
	}
	subject, _ := m.params.text(key)
	return subject
}

// decodeHeader undoes the protocol's encoding of a value that is not plain ASCII.
func decodeHeader(value string) string {
	encoded, hasPrefix := strings.CutPrefix(value, "=?base64?")
	encoded, hasSuffix := strings.CutSuffix(encoded, "?=")
	if !hasPrefix || !hasSuffix {
		return value
	}
	decoded, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		return value
	}
	return string(decoded)
}
