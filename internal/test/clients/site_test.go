//go:build unix

// Package clients_test runs other people's programs, unmodified, against tp gate -wait and tp serve.
// Every server listens on loopback, and every program has a private home and environment.
package clients_test

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/pem"
	"html"
	"io"
	"net"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const (
	caller   = "dev@example.com"
	reviewer = "reviewer@example.com"
)

// binDir holds the tp command, which buildTP builds once for all the tests.
var (
	binDir  string
	buildTP = sync.OnceValue(func() error { return BuildAt(filepath.Join(binDir, "tp"), "cmd/tp") })
)

func TestMain(m *testing.M) {
	binDir = Must(os.MkdirTemp("", "tp-test"))
	m.Run()
	Check(os.RemoveAll(binDir))
}

// A home is a folder in which shell scripts run. They inherit no variable but PATH, so
// they find no proxy, credential or configuration of the machine's.
type home struct {
	t   *testing.T
	dir string
	env []string
}

// newHome returns a home with tls.crt and tls.key, which are for 127.0.0.1.
func newHome(t *testing.T) *home {
	h := &home{t: t, dir: t.TempDir()}
	h.env = []string{"HOME=" + h.dir, "TMPDIR=" + h.dir, "PATH=" + binDir + ":" + os.Getenv("PATH")}
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	key := Must(x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey))
	h.write("tls.crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw})))
	h.write("tls.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	return h
}

func (h *home) path(name string) string { return filepath.Join(h.dir, name) }

func (h *home) read(name string) string { return string(Must(os.ReadFile(h.path(name)))) }

func (h *home) write(name, text string) {
	NoError(h.t, os.MkdirAll(filepath.Dir(h.path(name)), 0o700))
	NoError(h.t, os.WriteFile(h.path(name), []byte(text), 0o600))
}

func (h *home) setenv(name, value string) { h.env = append(h.env, name+"="+value) }

// A process is a running script. Read output and err only once done is closed.
type process struct {
	t      *testing.T
	kill   func() // ends the script and its children, and waits for that
	done   chan struct{}
	output bytes.Buffer
	err    error
}

// start runs a script until it ends, the test ends, or five minutes have passed.
func (h *home) start(script string) *process {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	p := &process{t: h.t, done: make(chan struct{})}
	p.kill = func() { cancel(); <-p.done }
	h.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, "sh", "-ec", script)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = h.dir, h.env, &p.output, &p.output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	NoError(h.t, cmd.Start())
	go func() {
		p.err = cmd.Wait()
		close(p.done)
	}()
	h.t.Cleanup(p.kill)
	return p
}

// run runs a script that must succeed, and returns its output.
func (h *home) run(script string) string {
	h.t.Helper()
	return h.start(script).succeeds()
}

// serve starts a script, and waits until it listens at the address.
func (h *home) serve(address, script string) *process {
	h.t.Helper()
	p := h.start(script)
	p.await("it listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return p
}

// await waits for a condition, and ends the test if the process ends first.
func (p *process) await(what string, condition func() bool) {
	p.t.Helper()
	Eventually(p.t, what, func() bool {
		select {
		case <-p.done:
			p.t.Fatalf("the program ended (%v) before %s:\n%s", p.err, what, &p.output)
		default:
		}
		return condition()
	})
}

func (p *process) succeeds() (output string) {
	p.t.Helper()
	if <-p.done; p.err != nil {
		p.t.Fatalf("the program failed (%v):\n%s", p.err, &p.output)
	}
	return p.output.String()
}

func (p *process) fails() (output string) {
	p.t.Helper()
	if <-p.done; p.err == nil {
		p.t.Fatalf("the program reported success:\n%s", &p.output)
	}
	return p.output.String()
}

// A site is a third party, and the place for one gate. Scripts find the gate's URL in $GATE.
type site struct {
	*home
	wait                    time.Duration
	thirdParty, gateAddress string
	gate                    *process
	notices                 Recorder[string] // the link in each notice to reviewers
}

var reviewLink = regexp.MustCompile(`http://[\d.:]+/approve/[\w-]+`)

func newSite(t *testing.T, wait time.Duration) *site {
	NoError(t, buildTP())
	address := testdb.FreeAddress()
	s := &site{home: newHome(t), wait: wait, thirdParty: "http://" + address, gateAddress: testdb.FreeAddress()}
	s.setenv("GATE", "https://"+s.gateAddress)
	s.setenv("CHAT", s.listen(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); reviewLink.Match(body) {
			s.notices.Add(string(reviewLink.Find(body)))
		}
	})))
	s.run("tp keygen > shared.key")
	s.serve(address, "tp serve -demo -listen "+address+" -key-file shared.key -notify-env CHAT")
	return s
}

func (s *site) listen(handler http.Handler) (url string) {
	server := httptest.NewServer(handler)
	s.t.Cleanup(server.Close)
	return server.URL
}

// startGate puts the gate before an upstream. Scripts then find a caller's token in $TOKEN.
func (s *site) startGate(upstream http.Handler, flags ...string) {
	token := s.run("tp keygen > root.key; tp mint -first-party $GATE -key-file root.key -key-id " + caller)
	s.setenv("TOKEN", strings.Fields(token)[1])
	s.gate = s.serve(s.gateAddress, strings.Join(append([]string{
		"tp gate -location $GATE -key-file root.key -shared-key-file shared.key -tls-cert-file tls.crt -tls-key-file tls.key",
		"-listen", s.gateAddress, "-wait", s.wait.String(), "-upstream", s.listen(upstream), "-third-party", s.thirdParty, "-approver", reviewer,
	}, flags...), " "))
}

// reviews returns the links of the reviews that reviewers have been told of.
func (s *site) reviews() []string { return slices.Compact(s.notices.All()) }

// awaitReview returns the link of the first review, for which the client must still be waiting.
func (s *site) awaitReview(client *process) string {
	s.t.Helper()
	client.await("reviewers were told", func() bool { return len(s.reviews()) > 0 })
	return s.reviews()[0]
}

// answer signs in as the reviewer and presses a button. It returns the text of the page that they read.
func (s *site) answer(link, decision, reason string) string {
	s.t.Helper()
	browser := &http.Client{Jar: Must(cookiejar.New(nil)), Transport: &http.Transport{DisableKeepAlives: true}}
	post := func(target string, form url.Values) string {
		r := Must(http.NewRequest("POST", target, strings.NewReader(form.Encode())))
		r.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Sec-Fetch-Site": {"same-origin"}}
		response := Must(browser.Do(r))
		defer func() { _ = response.Body.Close() }()
		Equal(s.t, "the page's status", response.StatusCode, http.StatusOK)
		return string(Must(io.ReadAll(response.Body)))
	}
	page := post(s.thirdParty+"/login?next="+url.QueryEscape(link), url.Values{"email": {reviewer}})
	post(link, url.Values{"decision": {decision}, "reason": {reason}})
	return html.UnescapeString(regexp.MustCompile(`<[^>]*>`).ReplaceAllString(page, ""))
}
