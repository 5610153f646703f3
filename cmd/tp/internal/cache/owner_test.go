//go:build unix

package cache_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/macfly-go/tp/cmd/tp/internal/cache"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestRootLeavesTheCacheToItsOwner(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can give a file away")
	}
	const uid, gid, user, root = 1234, 5678, "1234:5678", "0:0"
	for name, c := range map[string]struct {
		path, sudoUID, want string
		exists, shared      bool
	}{
		"the user's file":               {path: "cache", exists: true, want: user},
		"a new file in their folder":    {path: "cache", want: user},
		"new folders in their folder":   {path: "a/b/cache", want: user},
		"their file in a shared folder": {path: "cache", exists: true, shared: true, sudoUID: "1234", want: user},
		"another's in a shared folder":  {path: "cache", exists: true, shared: true, sudoUID: "1235", want: root},
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("SUDO_UID", c.sudoUID)
			dir := t.TempDir()
			path, theirs := filepath.Join(dir, c.path), dir
			if c.exists {
				NoError(t, os.WriteFile(path, nil, 0o600))
				theirs = path
			}
			if c.shared {
				NoError(t, os.Chmod(dir, 0o777|fs.ModeSticky))
			}
			NoError(t, os.Chown(theirs, uid, gid))

			kept := Must(cache.Open(path))
			Equal(t, "locked", Must(kept.TryLock("a ticket")), true)
			defer kept.Unlock()
			kept.Refuse([]string{"a ticket"}, cache.Refusal{Status: 3})
			NoError(t, kept.Save(t.Context()))
			made := Must(filepath.Glob(path + "*"))
			Equal(t, "the cache and its lock", len(made), 2)
			for folder := filepath.Dir(path); folder != dir; folder = filepath.Dir(folder) {
				made = append(made, folder)
			}
			for _, name := range made {
				info := Must(os.Stat(name))
				stat := info.Sys().(*syscall.Stat_t)
				Equal(t, "the owner of "+name, fmt.Sprint(stat.Uid, ":", stat.Gid), c.want)
				Equal(t, "others' rights to "+name, info.Mode().Perm()&0o077, 0)
			}
		})
	}
}
