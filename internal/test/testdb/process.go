// Package testdb runs private databases, poolers and proxies for tests, in
// temporary folders and on free loopback ports.
package testdb

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/macfly-go/tp/internal/test/testkit"
)

// A Server is a process that ends with its test.
type Server struct {
	Port int
	Addr string

	t       testing.TB
	command func() *exec.Cmd
	ready   func() bool
	crash   os.Signal

	dir, database string // of PostgreSQL

	process *os.Process
	output  *bytes.Buffer
	exited  chan struct{}
}

func newServer(t testing.TB, crash os.Signal) *Server {
	port := FreePort()
	return &Server{Port: port, Addr: fmt.Sprint("127.0.0.1:", port), t: t, crash: crash}
}

// Program returns the path of a Debian package's program, or ends the test.
func Program(t testing.TB, name, debianPackage string) string {
	t.Helper()
	for _, candidate := range []string{name, filepath.Join("/usr/sbin", name)} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	testkit.Missing(t, name, debianPackage)
	return ""
}

// Run starts a program that stays in the foreground, and is up once it listens on
// the loopback port. It runs in dir, and never as root; see [Folder].
func Run(t testing.TB, port int, dir, program string, args ...string) *Server {
	t.Helper()
	s := &Server{Port: port, Addr: fmt.Sprint("127.0.0.1:", port), t: t, crash: syscall.SIGTERM}
	s.command = func() *exec.Cmd { return unprivileged(dir, program, args...) }
	s.ready = s.accepts
	s.Start()
	return s
}

// Folder returns a temporary folder that, unlike t.TempDir, can be given to
// another user.
func Folder(t testing.TB) string {
	dir := testkit.Must(os.MkdirTemp("", "tp-test"))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func unprivileged(dir, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	dropRoot(cmd)
	return cmd
}

func (s *Server) accepts() bool {
	conn, err := net.Dial("tcp", s.Addr)
	return err == nil && conn.Close() == nil
}

// Start starts the server, on the data that it had, and waits until it answers.
func (s *Server) Start() {
	s.t.Helper()
	first := s.process == nil
	testkit.NoError(s.t, s.start())
	if first {
		s.t.Cleanup(s.Crash)
	}
}

func (s *Server) start() error {
	cmd, output, exited := s.command(), new(bytes.Buffer), make(chan struct{})
	cmd.Stdout, cmd.Stderr = output, output
	endWithParent(cmd, s.crash)
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() {
		_ = cmd.Wait() // it is always ended by a signal
		close(exited)
	}()
	s.process, s.output, s.exited = cmd.Process, output, exited
	for giveUp := time.After(time.Minute); !s.ready(); {
		select {
		case <-exited:
			return fmt.Errorf("%s exited:\n%s", cmd.Path, output)
		case <-giveUp:
			return fmt.Errorf("%s did not answer:\n%s", cmd.Path, s.Output())
		case <-time.After(10 * time.Millisecond):
		}
	}
	return nil
}

// Output ends the server, and returns what it printed since it last started.
func (s *Server) Output() string {
	s.Crash()
	return s.output.String()
}

// Reload has the server read its configuration again.
func (s *Server) Reload() { testkit.Check(s.process.Signal(syscall.SIGHUP)) }

// Crash ends the server with no chance to save anything.
func (s *Server) Crash() {
	if s.process.Signal(s.crash) != nil {
		_ = s.process.Kill() // it has exited, or this system lacks the signal
	}
	<-s.exited
}

var portsGiven sync.Map

// FreePort picks below the range of outgoing connections, one of which could
// otherwise take the port while its server restarts.
func FreePort() int {
	for {
		port := 10000 + rand.N(20000)
		if _, given := portsGiven.LoadOrStore(port, true); given {
			continue
		}
		if l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil && l.Close() == nil {
			return port
		}
	}
}

// FreeAddress is a loopback address with a [FreePort].
func FreeAddress() string { return fmt.Sprint("127.0.0.1:", FreePort()) }
