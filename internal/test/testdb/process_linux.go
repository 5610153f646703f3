package testdb

import (
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"

	"github.com/macfly-go/tp/internal/test/testkit"
)

// endWithParent keeps a test that is killed from leaving its servers running.
func endWithParent(cmd *exec.Cmd, signal os.Signal) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = signal.(syscall.Signal)
}

// dropRoot gives cmd and its folder to nobody, since PostgreSQL and PgBouncer
// refuse root.
func dropRoot(cmd *exec.Cmd) {
	if os.Geteuid() != 0 {
		return
	}
	nobody := testkit.Must(user.Lookup("nobody"))
	uid, gid := testkit.Must(strconv.Atoi(nobody.Uid)), testkit.Must(strconv.Atoi(nobody.Gid))
	testkit.Check(os.Chown(cmd.Dir, uid, gid))
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
}

// Freeze makes a server of one process silent, with its connections left open.
func (s *Server) Freeze() { testkit.Check(s.process.Signal(syscall.SIGSTOP)) }
