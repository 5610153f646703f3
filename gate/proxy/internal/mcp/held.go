package mcp

import (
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
	// Pinned is what reviewers see and approve: the method, and the params but _meta. Every try
	// of one call has the same. Open reviews outlive a deploy, so the form must not change.
	Pinned []byte

	// Summary names the tool or the method.
	Summary string

	// Forwarded is the message for the upstream. It is written from what is pinned, with the
	// keys in that order, so the upstream gets exactly what reviewers saw.
	Forwarded []byte
}

// Hold prepares a request for review. It refuses more than [Read] does: very many values, and
// keys that differ only in letter case, since a reviewer could not tell which the tool will use.
func (m *Message) Hold() (*Held, error) {
	params, meta, err := m.splitParams()
	if err != nil {
		return nil, err
	}
	held := &Held{Pinned: encode(map[string]any{"method": m.Method, "params": params}), Summary: "MCP method " + m.Method}
	if m.Kind == ToolCall {
		held.Summary = "MCP tool " + m.Tool
	}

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
	if params.has("_meta") {
		meta, err = members(params["_meta"], true)
	}
	maps.DeleteFunc(meta, func(key string, _ json.RawMessage) bool { return !slices.Contains(protocolMeta, key) })
	delete(params, "_meta")
	for key, value := range params {
		params[key] = canonical(value)
	}
	return params, meta, err
}
