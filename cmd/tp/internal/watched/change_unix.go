//go:build unix

package watched

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// changeTime returns when the file last changed, or the zero time if that is unknown.
// Unlike the modification time, no program can set it back.
func changeTime(file *os.File) time.Time {
	var stat unix.Stat_t
	if unix.Fstat(int(file.Fd()), &stat) != nil {
		return time.Time{}
	}
	return time.Unix(stat.Ctim.Unix())
}
