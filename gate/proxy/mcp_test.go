package proxy_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/gate/proxy"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const mcpRules = `
mcp    /mcp
mcp    /other
pass   tool list_*
hold   tool drop -approver-group dba
hold   tool upload -show-part
refuse tool shell
hold   /other -approver-group sre
`

func withMCP(p *proxy.Proxy) {
	p.Rules, p.Gate.Wait = Must(proxy.ReadRules(strings.NewReader(mcpRules))), time.Minute
}

func rpc(id int, method, params string) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":%q,"params":%s}`, id, method, params)
}

func toolCall(id int, tool, arguments string) string {
	return rpc(id, "tools/call", `{"name":"`+tool+`","arguments":`+arguments+`}`)
}

// mcpPost returns the text of a request, for a rig.
func mcpPost(message string, headers ...string) string {
	return strings.Join(append([]string{"POST /mcp", "Content-Type: application/json"}, headers...), "\n") + "\n\n" + message
}

func TestMCPPassesWhatOnlyReads(t *testing.T) {
	g := newRig(t, Respond(200, "upstream"), withMCP)
	for i, text := range []string{
		"GET /mcp", "DELETE /mcp", "OPTIONS /mcp", mcpPost(rpc(1, "initialize", "{}")), mcpPost(`{"jsonrpc":"2.0","id":1,"result":{}}`),
		mcpPost(cancelling(1)), mcpPost(" " + toolCall(1, "list_tables", `{"b": 1, "a": 2}`)),
		mcpPost(toolCall(1, "list_tables", `{"_method":"`+strings.Repeat("x", 100_000)+`"}`)),
	} {
		g.expect(text, 200, "upstream")
		_, body, _ := strings.Cut(text, "\n\n")
		Equal(t, "the body arrives unchanged", g.got.All()[i].body == body, true)
	}
}

func TestMCPRefusals(t *testing.T) {
	g := newRig(t, Respond(200, "upstream"), withMCP)
	list := toolCall(1, "list_tables", "{}")
	g.expect(mcpPost(toolCall(9, "shell", "{}")), 200, `"id":9`, `"isError":true`, "has not run", "line 7")
	Eventually(t, "a record", func() bool { return g.records.Count() == 1 })
	Has(t, fmt.Sprint(g.records.All()[0].Fields()), "tool:shell", "rule:line 7")

	g.expect(mcpPost(toolCall(1, "drop", `{"SECRET":1,"secret":2}`)), 200, `"isError":true`, "letter case")
	g.expect(mcpPost(toolCall(1, "list_tables", `{"SECRET":1,"SECRET":2}`)), 200, "repeated")
	g.expect(mcpPost(toolCall(1, "drop", `"`+strings.Repeat("x", 40_000)+`"`)), 200, `"isError":true`, "has not run", "bytes")
	g.expect(mcpPost("["+list+"]"), 400, "-32600", "batch")
	g.expect(mcpPost(list, "Mcp-Name: drop"), 400, "-32020")
	g.expect(mcpPost(toolCall(1, "drop", "{}"), "X-Original-URL: /admin"), 403)
	for _, method := range []string{"GET", "DELETE"} {
		g.expect(strings.Replace(mcpPost(list), "POST", method, 1), 400, "only a POST")
		g.expect(method+" /mcp\nTransfer-Encoding: chunked\n\n2\r\n{}\r\n0\r\n\r\n", 400, "only a POST")
	}
	g.expect(strings.Replace(mcpPost(list), "POST", "PUT", 1), 405)
	g.expect(strings.Replace(mcpPost(list), "/mcp", "/mcp/", 1), 403)
	Equal(t, "arrivals", g.got.Count(), 0)
	Lacks(t, strings.ToUpper(fmt.Sprint(g.records.All())), "SECRET")
}

func TestMCPAnswersARefusedRequestUnderItsID(t *testing.T) {
	g := newRig(t, Respond(200, "upstream"), withMCP, func(p *proxy.Proxy) { p.Gate.MaxBody = 1000 })
	for _, c := range []struct {
		params, says string
		status       int
	}{
		{`{"name":"list_tables","arguments":{"a":1,"a":2}}`, "repeated", 400},
		{`{"name":"list_tables","arguments":{"a":"\ud83d"}}`, "surrogate", 400},
		{`{"name":"list_tables","arguments":{"a":"` + "\xff" + `"}}`, "UTF-8", 400},
		{`{"name":"list_tables","arguments":` + strings.Repeat("[", 70) + strings.Repeat("]", 70) + `}`, "nests", 400},
		{`{"name":"list_tables","arguments":{"a":"` + strings.Repeat("x", 1000) + `"}}`, "over the limit", 413},
		{`{"name":"list_tables","arguments":{"a":"` + strings.Repeat("x", 10_000) + `"}}`, "over the limit", 413},
	} {
		g.expect(mcpPost(rpc(7, "tools/call", c.params)), 200, `"id":7`, `"isError":true`, "has not run", c.says)
		g.expect(mcpPost(rpc(8, "prompts/get", c.params)), c.status, `"id":8`, `"error":{`, c.says)
	}
	g.expect(mcpPost(toolCall(7, "list_tables ", "{}")), 200, `"id":7`, `"isError":true`, "tool's name")

	// The first chunk is read before the limit is met, so the second is not the message's start.
	second := toolCall(7, "list_tables", "{}")
	chunks := fmt.Sprintf("%x\r\n%s\r\n%x\r\n%s\r\n0\r\n\r\n", 1001, strings.Repeat("x", 1001), len(second), second)
	g.expect(mcpPost(chunks, "Transfer-Encoding: chunked"), 413, `"id":null`)
	Equal(t, "arrivals", g.got.Count(), 0)
}

func TestMCPReviewersSeeWhatRuns(t *testing.T) {
	g := newRig(t, Respond(200, "done"), withMCP, func(p *proxy.Proxy) {
		p.Gate.Describe = func(*http.Request, []byte) (string, string) { return "for plain requests", "" }
	})
	ask := func(message string, headers ...string) (string, *caveats.Action, []string) {
		approval, ticket := g.challenge(mcpPost(message, append(headers, "Approval: ask")...))
		return "Approval: " + approval, macaroon.GetCaveats[*caveats.Action](ticket)[0], macaroon.GetCaveats[*caveats.Review](ticket)[0].Groups
	}
	const session, param = "Mcp-Session-Id: s1", "Mcp-Param-Table: t"
	approval, shown, groups := ask(toolCall(1, "drop", `{"table":"t","n":1}`), session, param)
	Equal(t, "summary and reviewers", []string{shown.Summary, groups[0]}, []string{"MCP tool drop", "dba"})
	Has(t, shown.Detail, "POST /mcp", param, "  \"table\": \"t\"\n")
	Lacks(t, shown.Detail, "s1")

	for _, other := range []string{
		mcpPost(toolCall(1, "drop", `{"table":"t","n":1.0}`), session, param, approval),
		mcpPost(toolCall(1, "drop", `{"table":"t","n":1}`), "Mcp-Session-Id: s2", param, approval),
		mcpPost(toolCall(1, "drop", `{"table":"t","n":1}`), session, "Mcp-Param-Table: u", approval),
	} {
		g.expect(other, 403, "approval_token")
	}
	again := rpc(2, "tools/call", `{"_meta":{"progressToken":2,"force":true},"arguments":{"n":1, "table":"\u0074"},"name":"drop"}`)
	g.expect(mcpPost(again, session, param, approval), 200, "done")
	g.expect(mcpPost(again, session, param, approval), 200, `"isError":true`, "may have run")
	Equal(t, "arrivals", g.got.Count(), 1)
	got := g.got.All()[0]
	Equal(t, "body", got.body, `{"id":2,"jsonrpc":"2.0","method":"tools/call","params":{"_meta":{"progressToken":2},"arguments":{"n":1,"table":"t"},"name":"drop"}}`)
	Equal(t, "headers", []string{got.header.Get("Mcp-Session-Id"), got.header.Get("Mcp-Param-Table")}, []string{"s1", "t"})

	_, shown, groups = ask(toolCall(1, "unlisted", "{}"))
	Equal(t, "a tool with no line", []string{shown.Summary, groups[0]}, []string{"MCP tool unlisted", "ops"})
	_, shown, groups = ask(rpc(1, "db/reset", `{"name":"list_tables"}`))
	Equal(t, "an unknown method", []string{shown.Summary, groups[0]}, []string{"MCP method db/reset", "ops"})
	_, ticket := g.challenge(strings.Replace(mcpPost(rpc(1, "db/reset", "{}"), "Approval: ask"), "/mcp", "/other", 1))
	Equal(t, "the reviewers of a held endpoint", macaroon.GetCaveats[*caveats.Review](ticket)[0].Groups, []string{"sre"})
	_, shown, _ = ask(toolCall(1, "upload", `"`+strings.Repeat("x", 40_000)+`"`))
	Has(t, shown.Summary, "MCP tool upload", "only part")
}

func TestMCPUpstreamFailureIsAToolResult(t *testing.T) {
	g := newRig(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, withMCP)
	approval, _ := g.challenge(mcpPost(toolCall(1, "drop", "{}"), "Approval: ask"))
	for _, text := range []string{mcpPost(toolCall(1, "list_tables", "{}")), mcpPost(toolCall(1, "drop", "{}"), "Approval: "+approval)} {
		Lacks(t, g.expect(text, 200, `"isError":true`, "may have run"), "not run")
	}
}

func TestMCPWaitsFiftySecondsAtMost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := NewNetwork(t)
		ServeTP(network, Location, func(server *tp.TP, w http.ResponseWriter, r *http.Request) { server.RespondPoll(w, r) })
		replica := mcpReplica(location, func(g *gate.Gate) { g.ClientOptions = []tp.ClientOption{tp.WithHTTP(network.Client())} })
		start := time.Now()
		Has(t, <-agent.post(replica, toolCall(1, "drop", "{}")), `"isError":true`, "has not run", "waiting for approval", "same arguments")
		Equal(t, "the wait", time.Since(start).Round(time.Second), 50*time.Second)
		Has(t, <-agent.post(replica, rpc(2, "db/reset", "{}")), `"error":{`, "waiting for approval")
	})
}
