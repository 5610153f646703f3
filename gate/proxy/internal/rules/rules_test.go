package rules_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/proxy/internal/rules"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var command = []macaroon.Caveat{&caveats.Review{Groups: []string{"default"}}, &caveats.Purpose{Text: "always"}}

func setOf(text string) *rules.Set {
	return rules.NewSet(Must(rules.Parse([]byte(cmp.Or(text, "# None.")))), "", "")
}

// request reads "METHOD path [destination]". A method that ends in "?" might be overridden.
func request(text string) rules.Request {
	words := strings.Fields(text)
	method, anyMethod := strings.CutSuffix(words[0], "?")
	return rules.Request{Method: method, Paths: words[1:], AnyMethod: anyMethod}
}

// describe gives the verb, and of a held request its reviewers' groups and its allowances.
func describe(v rules.Verdict) string {
	words := []string{map[rules.Verb]string{rules.Pass: "pass", rules.Hold: "hold", rules.Refuse: "refuse", rules.MCP: "mcp"}[v.Verb]}
	if v.Verb != rules.Hold {
		return words[0]
	}
	for _, c := range v.Conditions(command) {
		if review, ok := c.(*caveats.Review); ok {
			words = append(words, review.Groups...)
		}
	}
	slices.Sort(words[1:])
	if v.Span != nil {
		words = append(words, "+for")
	}
	if v.ShowPart {
		words = append(words, "+part")
	}
	return strings.Join(words, " ")
}

func expect(t *testing.T, set *rules.Set, verdicts map[string][]string) {
	t.Helper()
	for want, requests := range verdicts {
		for _, text := range requests {
			Equal(t, text, describe(set.Match(request(text))), want)
		}
	}
}

const example = `# What happens, to what, and who approves.
pass    POST /*/git-upload-pack
hold    write /db          -approver-group dba
hold    DELETE /db         -approver-group sre -approvals 2 -passkey
hold    write /flags       -for 10m
hold    PUT /packages      -show-part
refuse  /admin

mcp     /mcp
pass    tool list_*
hold    tool drop_table    -approver-group dba
refuse  tool shell
`

func TestTheExample(t *testing.T) {
	expect(t, setOf(example), map[string][]string{
		"pass": {
			"GET /", "GET /db", "HEAD /db/a%20b", "OPTIONS /flags", "GET /administrators", "GET /my%20file.txt", "GET /@scope%2fname",
			"POST /repo.git/git-upload-pack", "POST /my%20repo/git-upload-pack", "GET /mcpx",
		},
		"hold default": {
			"POST /other", "get /other", "GET? /other", "POST /git-upload-pack", "POST /a/b/git-upload-pack", "POST /x%2fb/git-upload-pack",
			"POST /x;/git-upload-pack", "POST /r/Git-upload-pack", "POST? /r/git-upload-pack", "post /r/git-upload-pack",
			"PUT /Flags", "PUT? /flags", "PUT /flags.json", "PUT /Packages", "put /packages", "COPY /flags/a /other",
		},
		"hold dba":             {"PUT /db", "POST /db/", "PUT /db/caf%C3%A9%2f;", "MOVE /db/a /db/b"},
		"hold dba sre":         {"DELETE /db", "DELETE /db/orders"},
		"hold dba default":     {"PUT /DB", "PUT /db.json", "PUT /db:drop", "PUT /%64b", "PUT /db;a", "PUT /db./a", "get /db", "MOVE /a /db", "MOVE /db /a"},
		"hold dba default sre": {"delete /db", "POST? /db", "GET? /db", "DELETE /d%2562"},
		"hold default +for":    {"PUT /flags/a", "DELETE /flags", "COPY /flags/a /flags/b"},
		"hold default +part":   {"PUT /packages/a"},
		"mcp":                  {"POST /mcp", "GET /mcp", "DELETE /mcp"},
		"refuse": {
			"GET /admin", "GET /ADMIN/a", "GET //admin", "GET /admin.json;a", "GET /admin%20", "GET /%EF%BD%81dmin", "GET /adm%C4%B1n", "COPY /a /admin", "COPY /a b",
			"POST /mcp/", "POST /mcp/a", "POST /MCP", "POST /%6dcp", "POST? /mcp", "COPY /a /mcp", "POST /mcp /mcp",
		},
	})
}

func TestConditions(t *testing.T) {
	set := setOf(example + `hold /db/orders -fresh -purpose "Orders # all of them" --max-validity=90s -approver a@example.com -approver 'b@example.com' # why`)
	v := set.Match(request("DELETE /db/orders"))
	Equal(t, "conditions", v.Conditions(command), []macaroon.Caveat{
		command[1], &caveats.Purpose{Text: "Orders # all of them"}, new(auth.MaxValidity(90)),
		&caveats.Review{Approvals: 1, Emails: []string{"a@example.com", "b@example.com"}}, &caveats.Presence{},
		&caveats.Review{Approvals: 2, Groups: []string{"sre"}}, &caveats.Presence{Passkey: true}, &caveats.Review{Approvals: 1, Groups: []string{"dba"}},
	})
	Equal(t, "rule", v.Rule(), "line 13 (hold /db/orders), line 4 (hold DELETE /db), line 3 (hold write /db)")
	Equal(t, "with no line", set.Match(request("PUT /a")).Conditions(command), command)
	Equal(t, "the span", set.Match(request("PUT /flags")).Span.For, 10*time.Minute)
}

func TestLinesTogether(t *testing.T) {
	expect(t, setOf(`
		pass /
		hold /a -approver-group a -for 1m -show-part
		hold /a/b
		hold GET /export
		hold /keys.json
		hold /.env
		hold /*/settings -approver-group s
		refuse DELETE /a/b/c`), map[string][]string{
		"pass":                 {"PUT /x", "PUT? /x", "POST /export", "GET /key", "GET /keys/a", "GET /", "PUT /my%20repo/file", "PROPFIND /x/my%20file.txt"},
		"hold a +for +part":    {"GET /a/x", "GET? /a/x", "GET /a/x%20y"},
		"hold a":               {"COPY /a/x /x"},
		"hold a default +part": {"PUT /a/b", "PUT /a/B", "PUT /a/b/c"},
		"hold default":         {"GET /export", "HEAD /export", "GET /keys", "GET /keys/", "GET /.env"},
		"hold s":               {"PUT /my%20repo/settings"},
		"hold default s":       {"PUT /x%2fsettings"},
		"refuse":               {"DELETE /a/b/c", "POST? /a/b/c", "DELETE /a//b/c", "DELETE /a%5cb%5cc"},
	})
	expect(t, setOf("pass post /search\npass /scratch/\npass /files/*.txt\npass /all/*\npass /logs/*20*"), map[string][]string{
		"pass": {"POST /search", "POST /search/", "POST /search/a%2fb;c", "DELETE? /scratch", "PUT /files/a%20b.txt", "PUT /all/a"},
		"hold default": {
			"DELETE /search", "POST /searches", "POST /Search", "POST /search.json", "POST /", "POST /db/search", "POST /search%2forders", "POST /%73earch",
			"PUT /files/a.php%00.txt", "PUT /files/a.php;.txt", "PUT /files/a.tx%74", "PUT /all/", "PUT /all/%20", "PUT /all/...", "PUT /all//a",
			"PUT /logs/a%20b",
		},
	})
}

func TestAPathThatMightBeAnother(t *testing.T) {
	anywhere := rules.Request{Method: "GET", Paths: []string{"/a"}, AnyPath: true}
	for text, want := range map[string]string{"": "hold default", "pass /": "hold default", "hold /x/y -approver-group y": "hold default y", "refuse /x": "refuse"} {
		Equal(t, text, describe(setOf(text).Match(anywhere)), want)
	}
}

func TestPathsOfTheLocationAndTheUpstream(t *testing.T) {
	under := func(text, location, upstream string) *rules.Set {
		return rules.NewSet(Must(rules.Parse([]byte(text))), location, upstream)
	}
	expect(t, under("hold /secrets\nhold /db/keys", "/db/", ""), map[string][]string{
		"pass": {"GET /db", "GET /db/orders", "GET /orders"}, "hold default": {"GET /secrets", "GET /db/secrets", "GET /keys", "GET /db/keys"},
	})
	expect(t, under("hold /api/db/keys\nhold /v1/secrets -approver-group a\npass /v1/a", "/API/db", "/v1"), map[string][]string{
		"pass": {"GET /orders"}, "hold default": {"GET /keys", "PUT /a"}, "hold a default": {"GET /secrets"},
	})
	expect(t, under("hold /api", "/api/db", ""), map[string][]string{"hold default": {"GET /orders"}})
}

func TestWhatMightClimbIsRefused(t *testing.T) {
	var climbing []string
	for _, part := range []string{
		"..", ".", "%2e%2E", "..;", "%252e%252e", "%25252e%25252e", "%25252525252e", "x%5c..%5c", "x%252f..", "..%20", "%20..", ".%09.", ".%E2%80%8B.", "..%00x",
		"%EF%BC%8E%EF%BC%8E", "%E2%80%A5", "x%EF%BC%8F..", "x%E2%88%95..", "%c0%ae%c0%ae", "%e0%80%ae", "%25u002e%25u002e", "%EF%BC%852e", "%zz",
	} {
		climbing = append(climbing, "PUT /a/"+part+"/b")
	}
	expect(t, setOf("pass /a"), map[string][]string{
		"refuse": climbing, "pass": {"PUT /a/.well-known/a..b/...c", "PUT /a/100%25", "PUT /a/caf%e9.txt", "PUT /a/wait%20...%20what"},
	})
}

func TestTools(t *testing.T) {
	for text, verdicts := range map[string]map[string]string{
		example: {
			"list_tables": "pass", "List_tables": "hold default", "list_ x": "hold default", "other": "hold default", "": "hold default",
			"drop_table": "hold dba", "DROP_TABLE": "hold dba default", "drop_table ": "hold dba default", "shell": "refuse", "Shell": "refuse", " shell": "refuse",
		},
		example + "pass /\nhold /mcp -approver-group m -for 1m -show-part\npass tool drop_*\npass tool a/b": {
			"list_tables": "pass", "a/b": "pass", "other": "hold m +part", "drop_table": "hold dba m +part",
		},
	} {
		set := setOf(text)
		endpoint := set.Match(request("POST /mcp"))
		for name, want := range verdicts {
			Equal(t, name, describe(set.MatchTool(endpoint, name)), want)
		}
		Equal(t, "an unknown method", describe(endpoint.Held()), verdicts["other"])
	}
	expect(t, setOf(example+"refuse DELETE /mcp"), map[string][]string{"mcp": {"POST /mcp"}, "refuse": {"DELETE /mcp"}})
}

func TestMistakes(t *testing.T) {
	for expected, lines := range map[string][]string{
		"pass, hold, refuse or mcp": {"allow /db", "/db", "hold/db"},
		"one plain path": {
			"hold", "hold db", "hold POST", "hold /db/{table}", "hold /db?a=1", "hold /a%20b", "hold /a//b", "hold /a/../b", "hold /a.", "hold /a;b",
			"hold /db/:id", "hold /a,/b", "hold /**", "hold //", "mcp POST /mcp", "hold -passkey", "hold /db#a", "hold " + strings.Repeat("/a", 65),
		},
		"one known method":        {"hold GTE /a", "hold GET,PUT /a"},
		"one tool's name":         {"hold tool", "hold tool a,b", "hold tool -passkey"},
		"exact path":              {"mcp /*"},
		"only a hold line":        {"pass /a -approver-group dba", "refuse /a -for 1m", "mcp /a -passkey", "pass /a /b"},
		"or -show-part":           {"hold /a -user a@example.com", "hold /a -group a", "hold /a /b", "hold /a –passkey", "hold /a -approver-group on call"},
		"one whole address":       {"hold /a -approver a", "hold /a -approver a@example.com,b@example.com"},
		"one group's name":        {"hold /a -approver-group", "hold /a -approver-group -passkey", "hold /a -approver-group ''"},
		"from 1 to 10":            {"hold /a -approver-group a -approvals 0", "hold /a -approver-group a -approvals 11", "hold /a -approver-group a -approvals two"},
		"beside -approvals":       {"hold /a -approvals 2"},
		"too few reviewers":       {"hold /a -approver a@example.com -approver A@example.com -approvals 2"},
		"a duration":              {"hold /a -for 10", "hold /a -for=-1m", "hold /a -for 1ms", "hold /a -max-validity 0"},
		"only once":               {"hold /a -for 1m -for 1h"},
		"with no value":           {"hold /a -passkey=false"},
		"a closing quote":         {`hold /a -purpose "a b`, `hold /a -purpose="a"b`},
		"its own approval":        {"hold tool a -for 1m"},
		"that names its endpoint": {"pass tool a"},
	} {
		for _, line := range lines {
			_, err := rules.Parse([]byte("# first\r\n\r\n" + line))
			ErrorHas(t, err, "line 3", expected)
		}
	}
}

func TestAFileAsEditorsSaveIt(t *testing.T) {
	texts := func(file []byte) (all []string) {
		for _, line := range Must(rules.Parse(file)) {
			all = append(all, fmt.Sprint(line.Number, line.Text))
		}
		return all
	}
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(example)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	retyped := strings.NewReplacer("\n", " \r\n", "    ", "\t", "hold", "HOLD", "DELETE", "delete", "write", "Write", "tool", "Tool", "sre", "“sre”").Replace(example)
	for _, file := range [][]byte{wide, []byte("\ufeff" + retyped), []byte(strings.ReplaceAll(example, "\n", "\r"))} {
		Equal(t, "lines", texts(file), texts([]byte(example)))
	}
}

func BenchmarkMatch(b *testing.B) {
	var text strings.Builder
	for i := range 500 {
		fmt.Fprintf(&text, "hold write /api/v1/table%d -approver-group dba\nrefuse /*/v1/admin%d\n", i, i)
	}
	set, r := setOf(text.String()), request("GET /api/v1/table7/rows.json")
	for b.ReportAllocs(); b.Loop(); {
		set.Match(r)
	}
}
