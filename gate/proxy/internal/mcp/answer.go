package mcp

import "errors"

// The codes of a gate's errors.
const (
	codeInvalidRequest = -32600 // JSON-RPC's
	codeHeaderMismatch = -32020 // the protocol's
	codeStopped        = 1      // ours, outside the range that those two reserve
)

// Error returns the response to a message that cannot be accepted.
func (m *Message) Error(err error) []byte {
	code := codeInvalidRequest
	if errors.Is(err, ErrHeaderMismatch) {
		code = codeHeaderMismatch
	}
	return m.response("error", map[string]any{"code": code, "message": err.Error()})
}

// Stopped returns the response to a request that has no answer from the upstream. For a tool
// call that is a result, because clients show those to the model. A call that asks to run as
// a task cannot take one, and gets an error as other methods do.
func (m *Message) Stopped(text string) []byte {
	if m.Kind != ToolCall || m.params.has("task") {
		return m.response("error", map[string]any{"code": codeStopped, "message": text})
	}
	return m.response("result", map[string]any{
		"content":    []any{map[string]string{"type": "text", "text": text}},
		"isError":    true,
		"resultType": "complete", // required since 2026-07-28, and allowed before
	})
}

func (m *Message) response(key string, value any) []byte {
	response := map[string]any{"jsonrpc": "2.0", "id": nil, key: value}
	if requestID(m.fields, "id") != "" {
		response["id"] = m.fields["id"]
	}
	return encode(response)
}
