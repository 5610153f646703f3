// Package testdb runs private Redis and PostgreSQL servers for tests, in
// temporary folders and on free loopback ports.
package testdb

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/macfly-go/tp/internal/testkit"
)

// A Server is a database process that ends with its test.
type Server struct {
	Port int
	Addr string

	t       testing.TB
	command func() *exec.Cmd
	ready   func() bool
	crash   os.Signal

	process *os.Process
	exited  chan struct{}
}

func newServer(t testing.TB, crash os.Signal) *Server {
	port := freePort()
	return &Server{Port: port, Addr: fmt.Sprint("127.0.0.1:", port), t: t, crash: crash}
}

// Start starts the server, on the data that it had, and waits until it answers.
func (s *Server) Start() {
	s.t.Helper()
	var output bytes.Buffer
	cmd, exited := s.command(), make(chan struct{})
	cmd.Stdout, cmd.Stderr = &output, &output
	endWithParent(cmd, s.crash)
	testkit.NoError(s.t, cmd.Start())
	go func() {
		_ = cmd.Wait() // it is always ended by a signal
		close(exited)
	}()
	if s.process == nil {
		s.t.Cleanup(s.Crash)
	}
	s.process, s.exited = cmd.Process, exited
	testkit.Eventually(s.t, cmd.Path+" answers", func() bool {
		select {
		case <-exited:
			s.t.Fatalf("%s exited:\n%s", cmd.Path, &output)
		default:
		}
		return s.ready()
	})
}

// Crash ends the server with no chance to save anything.
func (s *Server) Crash() {
	if s.process.Signal(s.crash) != nil {
		_ = s.process.Kill() // it has exited, or this system lacks the signal
	}
	<-s.exited
}

var portsGiven sync.Map

// freePort picks below the range of outgoing connections, one of which could
// otherwise take the port while its server restarts.
func freePort() int {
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
