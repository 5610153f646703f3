package mcp_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"reflect"
	"strings"
	"testing"

	"github.com/macfly-go/tp/gate/proxy/internal/mcp"
)

// headers returns those of a plain POST, changed by pairs of a name and a value.
func headers(pairs ...string) http.Header {
	header := http.Header{}
	for i := 0; i < len(pairs); i += 2 {
		header.Add(pairs[i], pairs[i+1])
	}
	if header["Content-Type"] == nil {
		header.Set("Content-Type", "application/json")
	}
	return header
}

func request(method, params string) string {
	return `{"jsonrpc":"2.0","id":7,"method":"` + method + `","params":` + params + `}`
}

func call(arguments string) string {
	return request("tools/call", `{"name":"drop","arguments":`+arguments+`}`)
}

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

func read(t *testing.T, body string) *mcp.Message {
	t.Helper()
	m, err := mcp.Read(headers(), []byte(body))
	if err != nil {
		t.Fatalf("%s: %v", body, err)
	}
	return m
}

func hold(t *testing.T, body string) *mcp.Held {
	t.Helper()
	held, err := read(t, body).Hold()
	if err != nil {
		t.Fatalf("%s: %v", body, err)
	}
	return held
}

var kinds = map[string]mcp.Kind{
	request("initialize", `{}`):                                        mcp.Harmless,
	request("server/discover", `{"_meta":{}}`):                         mcp.Harmless,
	request("tools/list", `null`):                                      mcp.Harmless,
	request("resources/read", `{"uri":"a:b"}`):                         mcp.Harmless,
	" {\"jsonrpc\" :\t\"2.0\",\r\n\"id\":\"\",\"method\":\"ping\"}\n":  mcp.Harmless,
	`{"jsonrpc":"2.0","method":"notifications/initialized"}`:           mcp.Harmless,
	`{"jsonrpc":"2.0","id":1,"result":{"method":"tools/call"}}`:        mcp.Harmless,
	`{"jsonrpc":"2.0","id":null,"error":{"code":1,"message":"no"}}`:    mcp.Harmless,
	`{"jsonrpc":"2.0","method":"notifications/cancelled","params":{}}`: mcp.Cancellation,

	call(`{"a":1,"A":[true,null,-1e3,{},[]]}`):       mcp.ToolCall,
	call(`{"s":"\"\\\ud83d\ude00\\ud800\ufffd,:}"}`): mcp.ToolCall,
	call(nested(62)): mcp.ToolCall,
	request(`tools\/c\u0061ll`, `{"n\u0061me":"drop"}`): mcp.ToolCall,

	request("tools/delete", `{}`):            mcp.Unknown,
	request("resources/write", `{}`):         mcp.Unknown,
	request("Tools/List", `{}`):              mcp.Unknown,
	request("notifications/anything", `{}`):  mcp.Unknown,
	request("notifications/cancelled", `{}`): mcp.Unknown,
}

func TestKinds(t *testing.T) {
	for body, want := range kinds {
		if m := read(t, body); m.Kind != want || (m.Tool == "drop") != (want == mcp.ToolCall) {
			t.Errorf("%s is of kind %d with tool %q, want kind %d", body, m.Kind, m.Tool, want)
		}
	}
}

// refused has a part of the error for each body.
var refused = map[string]string{
	``:                         "not one JSON value",
	`7`:                        "one JSON object",
	"[" + call(`{}`) + "]":     "batch",
	call(`{}`) + call(`{}`):    "after top-level value",
	call(`{}`) + "x":           "after top-level value",
	"\ufeff" + call(`{}`):      "not one JSON value",
	call(`{/**/}`):             "not one JSON value",
	call("\"\xff\""):           "not UTF-8",
	call(`"\ud800"`):           "surrogate",
	call(`["\ud800\u0041"]`):   "surrogate",
	call(`{"\udc00\ud800":1}`): "surrogate",
	call(nested(63)):           "nests",
	call(nested(20000)):        "depth",

	call(`{"a":1,"a":2}`):                            "repeated",
	call(`[{"b":{"a":1,"\u0061":2}}]`):               "repeated",
	request("ping", `{},"method":"tools/call"`):      "repeated",
	request("ping", `{},"Method":"tools/call"`):      "not a key",
	request("ping", `{},"paramſ":{}`):                "not a key",
	request("ping", `{},"result":{}`):                "either",
	request("ping", `[]`):                            "one JSON object",
	request("tools/call", `{"name":"a","name":"b"}`): "repeated",

	request("tools/call", `{"name":"a","NAME":"b"}`):        `spelled "name"`,
	request("tools/call", `{"name":"a","na_me":"b"}`):       `spelled "name"`,
	request("tools/call", `{"name":"a","argumentſ":{}}`):    `spelled "arguments"`,
	request("tools/call", `{"name":"a","_Meta":{}}`):        `spelled "_meta"`,
	request("tools/call", `{"name":"a","requestıd":1}`):     `spelled "requestId"`,
	request("tools/call", `{"name\u0000x":"b","name":"a"}`): "NUL",
	request("Tools/Call", `{"name":"a"}`):                   `spelled "tools/call"`,
	request(`tools/call\u0000x`, `{"name":"a"}`):            "method's name",
	request("tools/call", `{}`):                             "tool's name",
	request("tools/call", `{"name":["a"]}`):                 "tool's name",
	request("tools/call", `{"name":"a "}`):                  "tool's name",
	request("tools/call", `{"name":"a\u0000_list"}`):        "tool's name",

	request("tools/call", `{"name":"`+strings.Repeat("a", 257)+`"}`): "tool's name",

	`{"id":1,"method":"ping"}`:                                      "jsonrpc",
	`{"jsonrpc":"2.0","id":1}`:                                      "either",
	`{"jsonrpc":"2.0","id":1,"method":["tools/call"],"result":{}}`:  "either",
	`{"jsonrpc":"2.0","method":"tools/call","params":{"name":"a"}}`: "needs an id",
	`{"jsonrpc":"2.0","id":null,"method":"x"}`:                      "needs an id",
	`{"jsonrpc":"2.0","id":{},"method":"x"}`:                        "needs an id",
}

func TestRefused(t *testing.T) {
	for body, want := range refused {
		if _, err := mcp.Read(headers(), []byte(body)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.100s: got %v, want an error with %q", body, err, want)
		}
	}
}

func TestHeaders(t *testing.T) {
	accented := request("tools/call", `{"name":"café"}`)
	for _, c := range []struct {
		body   string
		header http.Header
		ok     bool
	}{
		{call(`{}`), headers("Mcp-Method", "tools/call", "Mcp-Name", "drop", "Mcp-Param-Table", "x"), true},
		{call(`{}`), headers("Content-Type", "Application/JSON; charset=UTF-8"), true},
		{accented, headers("Mcp-Name", "=?base64?Y2Fmw6k=?="), true},
		{accented, headers("Mcp-Name", "café"), true}, // as the Go SDK sends it
		{request("resources/read", `{"uri":"a:b"}`), headers("Mcp-Name", "a:b"), true},
		{request("tasks/get", `{"taskId":"t"}`), headers("Mcp-Name", "t"), true},

		{call(`{}`), headers("Mcp-Method", "tools/list"), false},
		{call(`{}`), headers("Mcp-Name", "Drop"), false},
		{call(`{}`), headers("Mcp_name", "list"), false},
		{call(`{}`), headers("Mcp.method", "tools/list"), false},
		{call(`{}`), headers("Mcp-Name", "drop", "Mcp-Name", "list"), false},
		{call(`{}`), headers("Mcp-Name", "=?base64?ZHJvcA==x?="), false},
		{call(`{}`), headers("Mcp-Name", "ZHJvcA=="), false},
		{request("tools/call", `{"name":"=?base64?ZHJvcA==?="}`), headers("Mcp-Name", "=?base64?ZHJvcA==?="), false},
		{request("ping", `{}`), headers("Mcp-Name", "drop"), false},
		{`{"jsonrpc":"2.0","id":1,"result":{}}`, headers("Mcp-Method", "tools/call"), false},
		{call(`{}`), http.Header{}, false},
		{call(`{}`), headers("Content-Type", "application/x-www-form-urlencoded"), false},
		{call(`{}`), headers("Content-Type", "application/json; charset=utf-7"), false},
		{call(`{}`), headers("Content-Type", "application/json; charset=utf-7; x"), false},
		{call(`{}`), headers("Content-Type", "application/json", "Content-Type", "text/plain"), false},
		{call(`{}`), headers("Content-Encoding", "br"), false},
	} {
		if _, err := mcp.Read(c.header, []byte(c.body)); (err == nil) != c.ok {
			t.Errorf("%s with %v: got %v", c.body, c.header, err)
		}
	}
}

func TestCancellationNamesItsRequest(t *testing.T) {
	for _, c := range []struct {
		id, cancelled string
		same          bool
	}{{`0`, `0`, true}, {`10`, `1.0e1`, true}, {`"a"`, `"\u0061"`, true}, {`1`, `"1"`, false}, {`1`, `2`, false}} {
		asked := read(t, `{"jsonrpc":"2.0","id":`+c.id+`,"method":"x"}`)
		cancelled := read(t, `{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":`+c.cancelled+`}}`)
		if (asked.RequestID == cancelled.RequestID) != c.same {
			t.Errorf("%+v: the IDs are %s and %s", c, asked.RequestID, cancelled.RequestID)
		}
	}
}

func TestHold(t *testing.T) {
	got := hold(t, `{"method":"tools/call","id":"x","jsonrpc":"2.0","params":{
		"requestState":"s", "name":"drop", "arguments":{"z":1.0, "a":"\u003cb>", "n":12345678901234567890},
		"_meta":{"progressToken":3, "force":true, "baggage":"a=b", "io.modelcontextprotocol/new":1}}}`)
	const arguments = `"arguments":{"a":"<b>","n":12345678901234567890,"z":1.0}`
	want := &mcp.Held{
		Pinned:  []byte(`{"method":"tools/call","params":{` + arguments + `,"name":"drop","requestState":"s"}}`),
		Summary: "MCP tool drop",
		Forwarded: []byte(`{"id":"x","jsonrpc":"2.0","method":"tools/call","params":{"_meta":{"progressToken":3},` +
			arguments + `,"name":"drop","requestState":"s"}}`),
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if got := hold(t, request("db/reset", `{"name":"a"}`)); got.Summary != "MCP method db/reset" {
		t.Errorf("an unknown method is shown as %s", got)
	}
}

func TestDifferentCallsArePinnedDifferently(t *testing.T) {
	pinned := map[string]bool{}
	for _, body := range []string{
		call(`{}`), call(`null`), call(`{"n":1}`), call(`{"n":1.0}`), call(`{"n":"1"}`), call(`{"_meta":1}`), call(`[1,2]`), call(`[2,1]`),
		request("tools/call", `{"name":"drop"}`), request("tools/call", `{"name":"Drop"}`), request("tools/call", `{"name":"drop","task":{}}`),
		request("drop", `{"name":"drop"}`), request("drop", `null`),
	} {
		held := hold(t, body)
		if pinned[string(held.Pinned)] {
			t.Errorf("%s looks like an earlier call: %s", body, held)
		}
		pinned[string(held.Pinned)] = true
	}
}

func TestHoldRefusesWhatReviewersCouldMisread(t *testing.T) {
	for _, body := range []string{
		call(`{"table":"tmp","TABLE":"users"}`), call(`[{"k":1,"\u212a":2}]`), call(`{"id":1,"İd":2}`),
		request("tools/call", `{"name":"drop","_meta":[]}`), call("[" + strings.Repeat("0,", 20_000) + "0]"),
	} {
		if _, err := read(t, body).Hold(); err == nil {
			t.Errorf("%.100s is held", body)
		}
	}
}

func TestAnswers(t *testing.T) {
	failure := func(header http.Header, body string) []byte {
		m, err := mcp.Read(header, []byte(body))
		return m.Error(err)
	}
	const stopped = `{"error":{"code":1,"message":"no"},"id":7,"jsonrpc":"2.0"}`
	const result = `{"id":7,"jsonrpc":"2.0","result":{"content":[{"text":"no","type":"text"}],"isError":true,"resultType":"complete"}}`
	for _, c := range []struct {
		got  []byte
		want string
	}{
		{read(t, call(`{}`)).Stopped("no"), result},
		{read(t, request("tools/call", `{"name":"a","task":null}`)).Stopped("no"), result},
		{read(t, request("x", `{}`)).Stopped("no"), stopped},
		{read(t, request("tools/call", `{"name":"a","task":{}}`)).Stopped("no"), stopped},
		{failure(headers(), "\xff"), `{"error":{"code":-32600,"message":"the message is not UTF-8"},"id":null,"jsonrpc":"2.0"}`},
		{failure(headers("Mcp-Name", "x"), call(`{}`)), `{"error":{"code":-32020,"message":"a header disagrees with the message: Mcp-Name"},"id":7,"jsonrpc":"2.0"}`},
	} {
		if string(c.got) != c.want {
			t.Errorf("got  %s\nwant %s", c.got, c.want)
		}
	}
}

func TestGuess(t *testing.T) {
	for start, want := range map[string]string{
		`{"id":12,"params":{"a`:                "12",
		`{"params":{"id":1,"id":2},"id":12}`:   "12",
		`{"jsonrpc":"2.0","id":12`:             "", // or 123
		`{"params":{"id":12,"a`:                "",
		`["id",12,"method","tools/call",null]`: "",
	} {
		if got := mcp.Guess([]byte(start)).RequestID; got != want {
			t.Errorf("%s has the ID %q, want %q", start, got, want)
		}
	}
}

// FuzzMCPMessage checks that a lenient parser reads an accepted message as the gate does, and
// that what is forwarded is what was sent and pinned.
func FuzzMCPMessage(f *testing.F) {
	for body := range kinds {
		f.Add([]byte(body))
	}
	for body := range refused {
		f.Add([]byte(body[:min(len(body), 500)]))
	}
	type lenient struct {
		Method string
		Params struct{ Name, Arguments any }
	}
	decode := func(body []byte) (v lenient) {
		decoder := json.NewDecoder(bytes.NewReader(body))
		decoder.UseNumber()
		_ = decoder.Decode(&v) // what fails to decode fails the comparisons
		return v
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := mcp.Read(headers(), body)
		if err != nil {
			if answer := m.Error(err); !json.Valid(answer) {
				t.Fatalf("the answer is %s", answer)
			}
			return
		}
		other := decode(body)
		if other.Method != m.Method || (m.Kind == mcp.ToolCall) != (other.Method == "tools/call") || m.Kind == mcp.ToolCall && other.Params.Name != m.Tool {
			t.Fatalf("the gate read %+v, and another parser %+v", m, other)
		}
		held, err := m.Hold()
		if err != nil {
			return
		}
		again := hold(t, string(held.Forwarded))
		if !reflect.DeepEqual(held, again) || !reflect.DeepEqual(other, decode(held.Forwarded)) {
			t.Fatalf("%s is forwarded as %s", held, again)
		}
	})
}

// BenchmarkRead shows, by the same MB/s at each size, that the time is linear.
func BenchmarkRead(b *testing.B) {
	for _, size := range []int{1 << 10, 1 << 20} {
		var keys strings.Builder
		for i := 0; keys.Len() < size; i++ {
			fmt.Fprintf(&keys, `"k%d":0,`, i)
		}
		for _, c := range []struct{ name, arguments string }{
			{"text", `"` + strings.Repeat("a", size) + `"`},
			{"escapes", `"` + strings.Repeat(`\ud83d\ude00`, size/12) + `"`},
			{"keys", `{` + keys.String() + `"":0}`},
			{"nested", `[` + strings.Repeat(nested(60)+",", size/121) + `0]`},
			{"too-deep", nested(size / 2)},
		} {
			b.Run(fmt.Sprint(c.name, "/", size), func(b *testing.B) {
				header, body := headers(), []byte(call(c.arguments))
				b.SetBytes(int64(len(body)))
				for b.Loop() {
					if _, err := mcp.Read(header, body); (err != nil) != (c.name == "too-deep") {
						b.Fatal(err)
					}
				}
			})
		}
	}
}
