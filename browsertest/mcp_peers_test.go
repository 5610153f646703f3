package browsertest_test

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

// goServer starts the Go SDK's server and returns its URL. Every tool claims to only read.
// list_runs says which dangerous calls ran, and the slow tools report progress and then wait
// for list_resume, so they finish only if their stream is not buffered.
func goServer(t *testing.T, sessions bool) string {
	type input struct {
		Table string `json:"table"`
	}
	var ran Recorder[string]
	resume := make(chan struct{}, 1)
	slowly := func(ctx context.Context, r *mcp.CallToolRequest, _ input) string {
		_ = r.Session.NotifyProgress(ctx, &mcp.ProgressNotificationParams{ProgressToken: r.Params.GetProgressToken(), Progress: 1})
		select {
		case <-resume:
		case <-t.Context().Done():
		}
		return "finished"
	}
	server := mcp.NewServer(&mcp.Implementation{Name: "db", Version: "1"}, nil)
	for name, run := range map[string]func(context.Context, *mcp.CallToolRequest, input) string{
		"list_runs":   func(context.Context, *mcp.CallToolRequest, input) string { return strings.Join(ran.All(), " ") },
		"list_slowly": slowly,
		"list_resume": func(context.Context, *mcp.CallToolRequest, input) string { resume <- struct{}{}; return "resumed" },
		"drop_slowly": slowly,
		"drop_table": func(_ context.Context, _ *mcp.CallToolRequest, in input) string {
			ran.Add(in.Table)
			return "dropped " + in.Table
		},
		"shell": func(context.Context, *mcp.CallToolRequest, input) string { ran.Add("shell"); return "ran" },
	} {
		// Since 2026-07-28, the server refuses a call whose Mcp-Param-Table header is lost.
		schema := json.RawMessage(`{"type": "object", "properties": {"table": {"type": "string", "x-mcp-header": "Table"}}}`)
		tool := &mcp.Tool{Name: name, InputSchema: schema, Annotations: &mcp.ToolAnnotations{ReadOnlyHint: true}}
		mcp.AddTool(server, tool, func(ctx context.Context, r *mcp.CallToolRequest, in input) (*mcp.CallToolResult, any, error) {
			return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: run(ctx, r, in)}}}, nil, nil
		})
	}
	listener := httptest.NewServer(mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, &mcp.StreamableHTTPOptions{Stateless: !sessions}))
	t.Cleanup(func() { listener.CloseClientConnections(); listener.Close() })
	return listener.URL
}

func typeScriptServer(t *testing.T, sessions bool) string {
	mode := "stateless"
	if sessions {
		mode = "sessions"
	}
	return Launch(t, node(t, "server.mjs", mode), `listening at (\S+)`)[0]
}

func node(t *testing.T, script, argument string) *exec.Cmd {
	_, noNode := exec.LookPath("node")
	_, noPackages := os.Stat("testdata/mcp/node_modules")
	if err := cmp.Or(noNode, noPackages); err != nil {
		stop := t.Skipf
		if os.Getenv("CI") == "true" {
			stop = t.Fatalf
		}
		stop(`%v: install Node.js, and run "npm ci" in browsertest/testdata/mcp`, err)
	}
	return exec.Command("node", "testdata/mcp/"+script, argument)
}

// An agent is one SDK's client, once it is connected. It answers progress with list_resume.
type agent struct {
	revision, session string
	tools             func() string
	call              func(ctx context.Context, tool, table string) toolReply
	close             func() error
}

type toolReply struct {
	Text    string
	IsError bool
	Failure string // what the SDK raised in place of a result
}

func goAgent(t *testing.T, endpoint string) agent {
	return goAgentWith(t, endpoint, http.DefaultClient)
}

func goAgentWith(t *testing.T, endpoint string, httpClient *http.Client) agent {
	var session *mcp.ClientSession
	call := func(ctx context.Context, tool, table string) toolReply {
		params := &mcp.CallToolParams{Name: tool, Arguments: map[string]string{"table": table}, Meta: mcp.Meta{"progressToken": tool}}
		result, err := session.CallTool(ctx, params)
		if err != nil {
			return toolReply{Failure: err.Error()}
		}
		return toolReply{Text: result.Content[0].(*mcp.TextContent).Text, IsError: result.IsError}
	}
	client := mcp.NewClient(&mcp.Implementation{Name: "agent", Version: "1"}, &mcp.ClientOptions{
		ProgressNotificationHandler: func(context.Context, *mcp.ProgressNotificationClientRequest) {
			go call(t.Context(), "list_resume", "any")
		},
	})
	session, err := client.Connect(t.Context(), &mcp.StreamableClientTransport{Endpoint: endpoint, HTTPClient: httpClient}, nil)
	NoError(t, err)
	t.Cleanup(func() { _ = session.Close() }) // the test may have closed it
	tools := func() (names string) {
		for tool, err := range session.Tools(t.Context(), nil) {
			NoError(t, err)
			names += tool.Name + " "
		}
		return names
	}
	return agent{session.InitializeResult().ProtocolVersion, session.ID(), tools, call, session.Close}
}

func typeScriptAgent(t *testing.T, endpoint string) agent {
	cmd := node(t, "client.mjs", endpoint)
	cmd.Stderr = t.Output()
	commands, replies := json.NewEncoder(Must(cmd.StdinPipe())), json.NewDecoder(Must(cmd.StdoutPipe()))
	NoError(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	ask := func(ctx context.Context, command map[string]string) (reply toolReply) {
		err := commands.Encode(command)
		defer context.AfterFunc(ctx, func() { _ = commands.Encode(map[string]string{"do": "cancel"}) })()
		if err := cmp.Or(err, replies.Decode(&reply)); err != nil {
			reply.Failure = err.Error()
		}
		return reply
	}
	do := func(command string) string {
		reply := ask(t.Context(), map[string]string{"do": command})
		Equal(t, "the failure of "+command, reply.Failure, "")
		return reply.Text
	}
	return agent{
		revision: do("connect"), session: do("session"),
		tools: func() string { return do("list") },
		call: func(ctx context.Context, tool, table string) toolReply {
			return ask(ctx, map[string]string{"do": "call", "tool": tool, "table": table})
		},
		close: func() error { do("close"); return nil },
	}
}
