//go:build !linux

package testdb

import (
	"os"
	"os/exec"
)

func endWithParent(*exec.Cmd, os.Signal) {}
func dropRoot(*exec.Cmd)                 {}

// Freeze skips the test.
func (s *Server) Freeze() { s.t.Skip("freezing a process needs Linux") }
