//go:build unix

package clients_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A request is what a general HTTP client is told to send, and what must come of it.
type request struct {
	name, arguments string
	arrives         string // as describe puts it
	shows           []string
}

const report = "region,total\nnorth,12\n"

// describe returns a request's method, its target, and its body or uploaded file.
func describe(r *http.Request) string {
	body := r.Body
	if parts, err := r.MultipartReader(); err == nil {
		body = Must(parts.NextPart())
	}
	content, _ := io.ReadAll(body)
	return strings.TrimSpace(fmt.Sprintf("%s %s %s", r.Method, r.URL, content))
}

// prepare starts a gate before an upstream that expects only this request.
func (q request) prepare(s *site, script string) command {
	var arrivals Recorder[string]
	s.write("report.csv", report)
	s.startGate(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		arrivals.Add(r.Method)
		Equal(s.t, "the request", describe(r), strings.TrimSpace(q.arrives))
		Equal(s.t, "the caller's credential at the upstream", r.Header.Get("Authorization"), "")
		_, _ = io.WriteString(w, "the upstream's answer")
	}))
	return command{script: script, shows: q.shows, prints: "the upstream's answer", runs: arrivals.Count}
}

func TestCurl(t *testing.T) {
	t.Parallel()
	testdb.Program(t, "curl", "curl")
	const bearer = `-H "Authorization: Bearer $TOKEN" `
	for _, q := range []request{
		{"delete", bearer + "-X DELETE $GATE/db/orders", "DELETE /db/orders", []string{"DELETE /db/orders"}},
		{"password", `-u "dev:$TOKEN" -d state=off $GATE/flags`, "POST /flags state=off", []string{"POST /flags", "state", "off"}},
		{"upload", bearer + "-F file=@report.csv $GATE/reports", "POST /reports " + report, []string{"report.csv", "north,12"}},
	} {
		t.Run(q.name, func(t *testing.T) {
			testOutcomes(t, func(s *site) command { return q.prepare(s, "curl -sS --fail-with-body --cacert tls.crt "+q.arguments) })
		})
	}
}

// python is Debian's, since another on the PATH would not see Debian's packages.
const python = "/usr/bin/python3"

const pythonProgram = `import json, os, requests
gate = os.environ["GATE"]
response = requests.request(%s, auth=("dev", os.environ["TOKEN"]), verify="tls.crt")
print(response.text)
response.raise_for_status()
`

func TestPython(t *testing.T) {
	Long(t)
	t.Parallel()
	if exec.Command(python, "-c", "import requests").Run() != nil {
		Missing(t, "Python's requests", "python3-requests")
	}
	// 20 KB of JSON, spaced as Python writes it, with what matters at the very end.
	var rows []string
	for i := 0; len(strings.Join(rows, ", ")) < 20_000; i++ {
		rows = append(rows, fmt.Sprintf(`{"id": %d, "name": "customer %[1]d", "active": true}`, i))
	}
	large := `{"rows": [` + strings.Join(rows, ", ") + `], "delete_after": true}`
	Equal(t, "is JSON", json.Valid([]byte(large)), true)

	for _, q := range []request{
		{"delete", `"DELETE", gate + "/db/orders"`, "DELETE /db/orders", []string{"DELETE /db/orders"}},
		{"large JSON", `"POST", gate + "/import", json=json.load(open("rows.json"))`, "POST /import " + large, []string{"\n  \"delete_after\": true"}},
		{"upload", `"POST", gate + "/reports", files={"file": open("report.csv", "rb")}`, "POST /reports " + report, []string{"report.csv", "north,12"}},
	} {
		t.Run(q.name, func(t *testing.T) {
			testOutcomes(t, func(s *site) command {
				s.write("rows.json", large)
				s.write("call.py", fmt.Sprintf(pythonProgram, q.arguments))
				return q.prepare(s, python+" call.py")
			})
		})
	}
}
