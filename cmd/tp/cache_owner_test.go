//go:build unix

package main_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestAnUnreadableCacheIsNamedWithTheCure(t *testing.T) {
	dir := testdb.Folder(t)
	path, copied := filepath.Join(dir, "cache"), filepath.Join(dir, "tp")
	NoError(t, os.Chmod(dir, 0o755))
	NoError(t, os.WriteFile(path, nil, 0))
	NoError(t, os.WriteFile(copied, Must(os.ReadFile(program())), 0o755)) // where another user can run it

	cmd := exec.Command(copied, "discharge", "-token-file", "-", "-cache", path)
	cmd.Stdin = strings.NewReader(Token(Caveat(Key, "http://"+testdb.FreeAddress())))
	if os.Geteuid() == 0 { // who can read anything
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	output, err := cmd.CombinedOutput()
	ErrorHas(t, err, "exit status 2")
	Has(t, string(output), "-cache: ", path, "permission denied", "chown")
}
