//go:build unix

package browsertest_test

import (
	"encoding/base64"
	"encoding/json"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/tptest"
)

func TestTheManualsAgent(t *testing.T) {
	third, dir := tptest.NewServer(tptest.Waits), t.TempDir()
	defer third.Close()
	free := Must(net.Listen("tcp", "127.0.0.1:0"))
	address := free.Addr().String()
	Check(free.Close())
	here := strings.NewReplacer("127.0.0.1:8090", address, "https://tools.example.com", "http://"+address,
		"http://127.0.0.1:3000", goServer(t, true), "https://auth.example.com", third.URL)
	block := func(start string) string {
		return here.Replace(Documented(mcpManual, "(?s)```\\w*\n("+start+".*?)```"))
	}
	rules, serve, mint, settings := block("mcp "), block("umask"), block("tp mint"), block(`\{`)
	Check(os.WriteFile(filepath.Join(dir, "rules"), []byte(rules), 0o600))
	Check(os.WriteFile(filepath.Join(dir, "shared.key"), []byte(base64.StdEncoding.EncodeToString(third.TP.Key)), 0o600))

	t.Chdir("..") // to the module that has the command's dependencies
	Check(os.Symlink(Build(t, "cmd/tp"), filepath.Join(dir, "tp")))
	shell := func(script string) *exec.Cmd {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Dir, cmd.Env, cmd.Stderr = dir, []string{"PATH=" + dir}, t.Output()
		cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
		return cmd
	}
	gate := shell(serve)
	NoError(t, gate.Start())
	t.Cleanup(func() { _, _ = syscall.Kill(-gate.Process.Pid, syscall.SIGKILL), gate.Wait() })
	Eventually(t, "the gate serves", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	token := strings.TrimSpace(string(Must(shell(mint).Output())))

	var server struct {
		URL     string
		Headers map[string]string
	}
	NoError(t, json.Unmarshal([]byte(strings.Replace(settings, "FlyV1 fm2_...", token, 1)), &server))
	a := goAgentWith(t, server.URL, &http.Client{Transport: RoundTripFunc(func(r *http.Request) (*http.Response, error) {
		r = r.Clone(r.Context())
		for name, value := range server.Headers {
			r.Header.Set(name, value)
		}
		return http.DefaultTransport.RoundTrip(r)
	})})
	reply := make(chan toolReply)
	go func() { reply <- a.call(t.Context(), "drop_table", "orders") }()
	Equal(t, "what ran before the approval", a.call(t.Context(), "list_runs", "any"), toolReply{})
	NoError(t, third.ApproveNext(t.Context()))
	Equal(t, "the held call", <-reply, toolReply{Text: "dropped orders"})
	Has(t, a.call(t.Context(), "shell", "any").Text, "refuse tool shell")
}
