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
		write("bb")
		Equal(t, "at once", Must(f.Get()), "bb")
		overwriteQuietly(f.Path, "cc")
		Equal(t, "a change that keeps the size and time", Must(later()), "cc")

		NoError(t, os.Remove(f.Path))
		text, err := later()
		ErrorIs(t, err, fs.ErrNotExist)
		Lacks(t, err.Error(), f.Path)
		Equal(t, "beside the error", text, "")
		write("")
		Equal(t, "back, and empty", Must(later()), "")
	})
}

// overwriteQuietly keeps a file's modification time, as cp -p can.
func overwriteQuietly(path, text string) {
	modified := Must(os.Stat(path)).ModTime()
	Check(os.WriteFile(path, []byte(text), 0o600))
	Check(os.Chtimes(path, modified, modified))
}

func TestAQuietChangeToAnOldFileCountsAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := &watched.File[string]{Path: filepath.Join(t.TempDir(), "list"), Parse: func(b []byte) (string, error) { return string(b), nil }}
		NoError(t, os.WriteFile(f.Path, []byte("a"), 0o600))
		written := Must(os.Stat(f.Path)).ModTime()
		for other := f.Path + "2"; ; { // until the file system's clock has moved on
			NoError(t, os.WriteFile(other, []byte("x"), 0o600))
			if Must(os.Stat(other)).ModTime().Sub(written) > 20*time.Millisecond {
				break
			}
		}
		time.Sleep(time.Until(written.Add(time.Hour)))
		Equal(t, "at first", Must(f.Get()), "a")
		overwriteQuietly(f.Path, "b")
		Equal(t, "changed", Must(f.Get()), "b")
	})
}

func TestWhoWaitsWhileAFileIsParsed(t *testing.T) {
	for name, c := range map[string]struct {
		size     int
		maxStale time.Duration
		goesOn   bool
	}{
		"a large file":           {2 << 20, time.Hour, true},
		"a small file":           {100, time.Hour, false},
		"the content is too old": {2 << 20, time.Nanosecond, false},
	} {
		parsing, finish := make(chan struct{}), make(chan struct{})
		f := &watched.File[int]{Path: filepath.Join(t.TempDir(), "list"), MaxStale: c.maxStale}
		f.Parse = func(content []byte) (int, error) {
			if len(content) > 0 {
				close(parsing)
				<-finish
			}
			return len(content), nil
		}
		NoError(t, os.WriteFile(f.Path, nil, 0o600))
		Must(f.Get())
		NoError(t, os.WriteFile(f.Path, make([]byte, c.size), 0o600))
		reader := make(chan int)
		go func() { reader <- Must(f.Get()) }()
		<-parsing
		if c.goesOn {
			Equal(t, name, Must(f.Get()), 0)
			close(finish)
		} else {
			time.AfterFunc(50*time.Millisecond, func() { close(finish) }) // synctest cannot wait on a mutex
			Equal(t, name, Must(f.Get()), c.size)
		}
		Equal(t, name+", to its reader", <-reader, c.size)
	}
}
