//go:build unix

package cache

import (
	"io/fs"
	"os"
	"strconv"
	"syscall"
)

// trustedOwner returns the file's owner, if we run as root. In a shared folder such as /tmp, anybody could
// plant a file to capture root's discharges, so there the owner must be the user who ran sudo.
func trustedOwner(file, folder fs.FileInfo) *owner {
	stat, ok := file.Sys().(*syscall.Stat_t)
	if !ok || os.Geteuid() != 0 {
		return nil
	}
	if folder.Mode()&fs.ModeSticky != 0 && os.Getenv("SUDO_UID") != strconv.Itoa(int(stat.Uid)) {
		return nil
	}
	return &owner{int(stat.Uid), int(stat.Gid)}
}
