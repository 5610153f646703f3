//go:build unix

package watched_test

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/macfly-go/tp/cmd/tp/internal/watched"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestRefusesWhatCannotBeFollowed(t *testing.T) {
	dir := t.TempDir()
	pipe, open := filepath.Join(dir, "pipe"), Must(os.Create(filepath.Join(dir, "list")))
	defer func() { _ = open.Close() }()
	NoError(t, syscall.Mkfifo(pipe, 0o600))
	for _, path := range []string{dir, pipe, "/dev/stdin", fmt.Sprint("/dev/fd/", open.Fd()), fmt.Sprint("/proc/self/fd/", open.Fd())} {
		_, err := (&watched.File[int]{Path: path, Parse: func([]byte) (int, error) { return 0, nil }}).Get()
		ErrorHas(t, err, "plain file")
	}
}
