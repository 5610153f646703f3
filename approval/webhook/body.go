package webhook

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/textfile"
)

const placeholder = "$text"

// An encoder makes the JSON of one message.
type encoder func(approval.Request) ([]byte, error)

// defaultBody has the request's fields, and the "text" that Slack and Mattermost show.
func defaultBody(r approval.Request) ([]byte, error) {
	if r.ApprovedBy == nil {
		r.ApprovedBy = []string{}
	}
	return json.Marshal(struct {
		approval.Request
		Text string `json:"text"`
	}{r, text(r)})
}

// parseBody reads Config.Body. Its errors quote none of the JSON, which may hold a secret.
func parseBody(data []byte) (encoder, error) {
	if data == nil {
		return defaultBody, nil
	}
	template, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	if bad := strings.IndexRune(template, utf8.RuneError); bad >= 0 { // package json would silently replace it
		return nil, fmt.Errorf("line %d has characters that cannot be read; save the file as UTF-8", lineAt(template, bad))
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(template), new(json.RawMessage))); ok {
		return nil, fmt.Errorf("it is not JSON: see line %d, and check for curly quotes, a comment or a stray comma", lineAt(template, int(syntax.Offset)-1))
	}
	var tree any
	decoder := json.NewDecoder(strings.NewReader(template))
	decoder.UseNumber() // a float64 would round a long ID
	if err := decoder.Decode(&tree); err != nil {
		return nil, errors.New("it is not JSON")
	}
	if _, found := fill(tree, ""); !found {
		return nil, errors.New(`it has no string that is exactly "` + placeholder + `", so the message would say nothing`)
	}
	return func(r approval.Request) ([]byte, error) {
		filled, _ := fill(tree, text(r))
		return json.Marshal(filled)
	}, nil
}

func lineAt(text string, offset int) int { return len(textfile.Lines(text[:max(offset, 0)])) }

// fill returns a copy of a JSON value with text in place of each placeholder.
func fill(value any, text string) (filled any, found bool) {
	inner := func(value any) any {
		filled, here := fill(value, text)
		found = found || here
		return filled
	}
	switch value := value.(type) {
	case map[string]any:
		object := make(map[string]any, len(value))
		for name, member := range value {
			object[name] = inner(member)
		}
		return object, found
	case []any:
		list := make([]any, len(value))
		for i, element := range value {
			list[i] = inner(element)
		}
		return list, found
	case string:
		if value == placeholder {
			return text, true
		}
	}
	return value, false
}
