// Package watched keeps the parsed content of a file, and notices when the file changes.
package watched

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxSize = 64 << 20

	// A file over largeSize takes so long to parse that MaxStale applies.
	largeSize = 1 << 20

	// Two changes within one tick of a file system's clock can leave the same times.
	// The coarsest tick, FAT's, is two seconds.
	clockTick = 2 * time.Second
)

// A File is used as a literal, and is safe for concurrent use.
type File[T any] struct {
	Path string

	// Parse is called once for each new content. Calls do not overlap.
	Parse func([]byte) (T, error)

	// A change to the file's size or modification time counts at once. MaxAge is how
	// long any other change may go unnoticed.
	MaxAge time.Duration

	// MaxStale lets other callers go on with the previous content while one of them
	// reads a large file, if that content was current at most this long ago.
	MaxStale time.Duration

	mu   sync.Mutex // held while reading
	last atomic.Pointer[snapshot[T]]
}

// A snapshot is the file as it was at one time.
type snapshot[T any] struct {
	taken   time.Time
	info    fs.FileInfo // nil if the file could not be read
	changed time.Time   // set only if any later change is sure to give another time
	content []byte
	value   T
	err     error
}

// Get returns the file's parsed content. While the file cannot be read, that is an error,
// and never the content from before. No error has the path, in case a secret was given for it.
func (f *File[T]) Get() (T, error) {
	asked := time.Now()
	info, statErr := os.Stat(f.Path)
	last := f.last.Load()
	if statErr == nil && last.matches(info) && asked.Sub(last.taken) < f.MaxAge {
		return last.value, last.err
	}
	if !f.mu.TryLock() {
		if statErr == nil && last != nil && max(info.Size(), int64(len(last.content))) > largeSize && asked.Sub(last.taken) < f.MaxStale {
			return last.value, last.err
		}
		f.mu.Lock()
	}
	defer f.mu.Unlock()
	// A snapshot that another caller began while this one waited is new enough.
	if last = f.last.Load(); last == nil || !last.taken.After(asked) {
		last = f.read(last)
		f.last.Store(last)
	}
	return last.value, last.err
}

func (s *snapshot[T]) matches(info fs.FileInfo) bool {
	return s != nil && s.info != nil && os.SameFile(s.info, info) && s.info.Size() == info.Size() && s.info.ModTime().Equal(info.ModTime())
}

// read reads and parses the file only as far as it must to tell whether it has changed.
func (f *File[T]) read(last *snapshot[T]) *snapshot[T] {
	next := &snapshot[T]{taken: time.Now()}
	file, err := open(f.Path)
	if err != nil {
		return failed(next, err)
	}
	defer func() { _ = file.Close() }()
	if next.info, err = file.Stat(); err != nil {
		return failed(next, err)
	}
	if changed := changeTime(file); next.taken.Sub(changed) > clockTick {
		next.changed = changed
	}
	unchanged := last.matches(next.info) && !last.changed.IsZero() && last.changed.Equal(next.changed)
	if !unchanged {
		if next.content, err = readAll(file, next.info.Size()); err != nil {
			return failed(next, err)
		}
		unchanged = last != nil && last.info != nil && bytes.Equal(last.content, next.content)
	}
	if unchanged {
		next.content, next.value, next.err = last.content, last.value, last.err
	} else {
		next.value, next.err = f.Parse(next.content)
	}
	return next
}

func failed[T any](s *snapshot[T], err error) *snapshot[T] {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = fmt.Errorf("cannot read the file: %w", pathErr.Err)
	}
	return &snapshot[T]{taken: s.taken, err: err}
}

// descriptor matches a name for an open file, which stays the old one when an editor replaces it.
var descriptor = regexp.MustCompile(`^/(dev/stdin$|(dev|proc/.+)/fd/)`)

func open(path string) (*os.File, error) {
	// A pipe would block, or be empty when it is read again.
	if info, err := os.Stat(path); descriptor.MatchString(filepath.Clean(path)) || err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it must be a plain file under its own name, since it is read again")
	}
	return os.Open(path)
}

func readAll(file *os.File, size int64) ([]byte, error) {
	content := bytes.NewBuffer(make([]byte, 0, min(size, maxSize)+bytes.MinRead))
	_, err := content.ReadFrom(io.LimitReader(file, maxSize+1))
	if content.Len() > maxSize {
		return nil, fmt.Errorf("it is over the limit of %d MiB", maxSize>>20)
	}
	return content.Bytes(), err
}
