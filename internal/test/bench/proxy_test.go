package bench_test

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A proxied is an upstream, with a folder for the files of the proxies before it.
type proxied struct {
	b             *testing.B
	dir, upstream string
	token, tp     string
}

func newProxied(b *testing.B) *proxied {
	answer := Respond(200, strings.Repeat("x", 1000))
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		Must(io.Copy(io.Discard, r.Body))
		answer(w, r)
	}))
	b.Cleanup(upstream.Close)
	return &proxied{b, b.TempDir(), upstream.URL, Header(Token(validity)), Build(b, "cmd/tp")}
}

func (p *proxied) file(name, text string) string {
	path := filepath.Join(p.dir, name)
	Check(os.WriteFile(path, []byte(text), 0o600))
	return path
}

// start runs a proxy that logs to a file, and returns once it serves.
func (p *proxied) start(address string, cmd *exec.Cmd) string {
	cmd.Env = []string{"ROOT=" + base64.StdEncoding.EncodeToString(SigningKey), "SHARED=" + base64.StdEncoding.EncodeToString(key)}
	cmd.Stderr = Must(os.CreateTemp(p.dir, "log"))
	NoError(p.b, cmd.Start())
	p.b.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	Eventually(p.b, "the proxy serves", func() bool { return p.call("GET", address, "", "") })
	return address
}

func (p *proxied) bare() string {
	address := testdb.FreeAddress()
	return p.start(address, exec.Command(Build(p.b, "internal/test/bench/testdata/bareproxy"), address, p.upstream))
}

func (p *proxied) gate(flags ...string) string {
	address := testdb.FreeAddress()
	return p.start(address, exec.Command(p.tp, append([]string{
		"gate", "-listen", address, "-location", FirstParty, "-upstream", p.upstream, "-key-env", "ROOT", "-third-party", location,
		"-shared-key-env", "SHARED", "-approver", "reviewer@example.com", "-revoked-file", p.file("revoked", ""),
	}, flags...)...))
}

func (p *proxied) call(method, address, contentType, body string) bool {
	request := Must(http.NewRequest(method, "http://"+address+"/db/orders", strings.NewReader(body)))
	request.Header.Set("Authorization", p.token)
	if contentType != "" {
		request.Header.Set("Content-Type", contentType)
	}
	answer, err := http.DefaultTransport.RoundTrip(request)
	return err == nil && Must(io.Copy(io.Discard, answer.Body)) == 1000 && answer.Body.Close() == nil
}

func (p *proxied) side(name, method, address, contentType, body string) side {
	return side{name, func(int) { Equal(p.b, "served", p.call(method, address, contentType, body), true) }}
}

// BenchmarkGateProxy sends a GET through a bare proxy and through tp gate: as it is, with
// -wait, and with 1,000 rules too.
func BenchmarkGateProxy(b *testing.B) {
	p := newProxied(b)
	var rules strings.Builder
	for i := range 250 {
		fmt.Fprintf(&rules, "hold write /db/t%[1]d -approver-group dba\npass POST /db/orders/q%[1]d\nrefuse /*/admin%[1]d\nhold /api%[1]d/*/keys\n", i)
	}
	get := func(name, address string) side { return p.side(name, "GET", address, "", "") }
	takeTurns(b, turnsOf(100), get("bare", p.bare()), get("ours", p.gate()), get("waiting", p.gate("-wait", "1m")),
		get("rules", p.gate("-wait", "1m", "-rules-file", p.file("rules", rules.String()))))
}

// BenchmarkGatePassedBody compares 1 MiB that is searched for a method with 1 MiB that is not.
func BenchmarkGatePassedBody(b *testing.B) {
	p := newProxied(b)
	address := p.gate("-pass", "POST /db")
	of := func(name, contentType, piece string) side {
		return p.side(name, "POST", address, contentType, strings.Repeat(piece, 1<<20/len(piece)))
	}
	const row = `{"order_id":184467,"payment_method":"card","total":18.95,"note":"caf\u00e9, 10% off, ship with the others"},`
	takeTurns(b, turnsOf(5), of("text", "text/plain", row), of("json", "application/json", row),
		of("escapes", "application/json", `\u00e9\u00e8\u00fc`), of("form", "application/x-www-form-urlencoded", "q=caf%C3%A9+with%20milk&"))
}
