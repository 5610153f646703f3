package watched_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp/cmd/tp/internal/watched"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestFollowsTheFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		parsed := 0
		f := &watched.File[string]{Path: filepath.Join(t.TempDir(), "list"), MaxAge: time.Second}
		f.Parse = func(content []byte) (string, error) { parsed++; return string(content), nil }
		write := func(text string) { NoError(t, os.WriteFile(f.Path, []byte(text), 0o600)) }
		later := func() (string, error) { time.Sleep(time.Second); return f.Get() }

		write("a")
		Equal(t, "at first", Must(f.Get()), "a")
		Equal(t, "unchanged", Must(later()), "a")
		Equal(t, "times parsed", parsed, 1)
		write("b")
		Equal(t, "within MaxAge", Must(f.Get()), "a")
		Equal(t, "after it", Must(later()), "b")

		NoError(t, os.Remove(f.Path))
		text, err := later()
		ErrorIs(t, err, fs.ErrNotExist)
		Lacks(t, err.Error(), f.Path)
		Equal(t, "beside the error", text, "")
		write("")
		Equal(t, "back, and empty", Must(later()), "")
	})
}
