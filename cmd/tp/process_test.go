//go:build unix

package main_test

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A process runs in a group of its own, as a shell's job does, until the test ends.
type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

type output struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

func launch(t *testing.T, dir string, env []string, name string, args ...string) *process {
	p := &process{t: t, cmd: exec.Command(name, args...), exited: make(chan struct{})}
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = dir, &p.stdout, &p.stderr
	p.cmd.Env = append([]string{"PATH=" + os.Getenv("PATH"), "BROWSER=true", "TMPDIR=" + dir}, env...)
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	NoError(t, p.cmd.Start())
	go func() { _ = p.cmd.Wait(); close(p.exited) }()
	t.Cleanup(func() {
		if !p.hasExited() {
			p.signal(syscall.SIGKILL)
		}
		if <-p.exited; t.Failed() {
			t.Logf("%v:\n%s%s", args, &p.stdout, &p.stderr)
		}
	})
	return p
}

func (p *process) hasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// signal reaches the whole group, as Ctrl-C does.
func (p *process) signal(s syscall.Signal) { _ = syscall.Kill(-p.cmd.Process.Pid, s) }

// await returns the pattern's last group, once the process has printed it.
func (p *process) await(pattern string) string {
	p.t.Helper()
	var groups []string
	Eventually(p.t, "it prints "+pattern, func() bool {
		exited := p.hasExited()
		groups = regexp.MustCompile(pattern).FindStringSubmatch(p.stdout.String() + p.stderr.String())
		return groups != nil || exited
	})
	if groups == nil {
		p.t.Fatalf("it ended without printing %s", pattern)
	}
	return groups[len(groups)-1]
}

func (p *process) page() string { p.t.Helper(); return p.await(`To continue, open (\S+)\s`) }

// ends checks how the process ended, as in "exit status 3", and returns its output.
func (p *process) ends(want string) string {
	p.t.Helper()
	Eventually(p.t, "it ends", p.hasExited)
	Equal(p.t, "the end", p.cmd.ProcessState.String(), want)
	return p.stdout.String()
}

const success = "exit status 0"

// A visitor is a browser, with its cookies and the URL that it is at.
type visitor struct {
	http http.Client
	at   string
}

func newVisitor() *visitor { return &visitor{http: http.Client{Jar: Must(cookiejar.New(nil))}} }

func (v *visitor) open(url string) string { return v.send(Must(http.NewRequest("GET", url, nil))) }

func (v *visitor) post(form string) string {
	r := Must(http.NewRequest("POST", v.at, strings.NewReader(form)))
	r.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Sec-Fetch-Site": {"same-origin"}}
	return v.send(r)
}

func (v *visitor) send(r *http.Request) string {
	answer := Must(v.http.Do(r))
	defer func() { Check(answer.Body.Close()) }()
	v.at = answer.Request.URL.String()
	return answer.Status + "\n" + string(Must(io.ReadAll(answer.Body)))
}
