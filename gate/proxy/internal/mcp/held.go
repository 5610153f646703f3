package mcp

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
)

// protocolMeta are the keys of _meta that a held request keeps. Nobody reviews them, so they
// are only those that the protocol defines for a request, less its free-form "baggage".
var protocolMeta = []string{
	"progressToken", "traceparent", "tracestate",
	"io.modelcontextprotocol/protocolVersion", "io.modelcontextprotocol/clientInfo", "io.modelcontextprotocol/clientCapabilities",
	"io.modelcontextprotocol/logLevel", "io.modelcontextprotocol/related-task",
}

// A Held is a request in the forms that a review needs.
type Held struct {
	// Pinned is the method, and the params but _meta. Every try of one call has the same.
	// Open reviews outlive a deploy, so the form must not change.
	Pinned []byte

	// Summary names the tool or the method, and Detail has the rest of what is pinned.
	Summary, Detail string

	// Forwarded is the message for the upstream. It is written from what is pinned, with the
	// keys in that order, so the upstream gets exactly what reviewers saw.
	Forwarded []byte
}

// Hold prepares a request for review. It also refuses keys of the arguments that differ only
// in letter case, since a reviewer could not tell which one the tool will use.
func (m *Message) Hold() (*Held, error) {
	params, meta, err := m.splitParams()
	if err != nil {
		return nil, err
	}
	held := &Held{Pinned: encode([]any{m.Method, params})}
	held.Summary, held.Detail = m.describe(maps.Clone(params))

	if len(meta) > 0 {
		params["_meta"] = encode(meta)
	}
	forwarded := maps.Clone(m.fields)
	forwarded["params"] = encode(params)
	if len(params) == 0 {
		delete(forwarded, "params")
	}
	held.Forwarded = encode(forwarded)
	return held, nil
}

// splitParams returns the params in canonical form, and what is kept of their _meta.
func (m *Message) splitParams() (params, meta object, err error) {
	if m.params == nil {
		return object{}, nil, nil
	}
	if params, err = members(m.fields["params"], true); err != nil {
		return nil, nil, err
	}
	if raw := params["_meta"]; raw != nil && string(raw) != "null" {
		meta, err = members(raw, true)
	}
	maps.DeleteFunc(meta, func(key string, _ json.RawMessage) bool { return !slices.Contains(protocolMeta, key) })
	delete(params, "_meta")
	for key, value := range params {
		params[key] = canonical(value)
	}
	return params, meta, err
}

// describe takes params apart.
func (m *Message) describe(params object) (summary, detail string) {
	if m.Kind != ToolCall {
		return "MCP method " + m.Method, "Parameters:\n" + indent(encode(params))
	}
	detail = "No arguments."
	if arguments := params["arguments"]; arguments != nil {
		detail = "Arguments:\n" + indent(arguments)
	}
	delete(params, "name")
	delete(params, "arguments")
	if len(params) > 0 {
		detail += "\nOther parameters:\n" + indent(encode(params))
	}
	return "MCP tool " + m.Tool, detail
}

func indent(valid []byte) string {
	var out bytes.Buffer
	_ = json.Indent(&out, valid, "", "  ") // valid, so it cannot fail
	return out.String()
}
