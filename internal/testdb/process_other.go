//go:build !linux

package testdb

import (
	"os"
	"os/exec"
)

func endWithParent(*exec.Cmd, os.Signal) {}
func dropRoot(*exec.Cmd)                 {}
