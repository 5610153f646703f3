// Package watched keeps what a file says, and notices when that changes.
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

const maxSize = 64 << 20

// A File is used as a literal, and is safe for concurrent use.
type File[T any] struct {
	Path string

	// Parse is called once for each new content.
	Parse func([]byte) (T, error)

	// MaxAge is how long a reading serves. With zero, each Get reads the file.
	MaxAge time.Duration

	reading sync.Mutex
	last    atomic.Pointer[reading[T]]
}

type reading[T any] struct {
	began    time.Time
	readable bool
	content  []byte
	value    T
	err      error
}

// Get returns what the file says. While it cannot be read, that is an error, and never
// what it said before. Contents are compared, since a file's time and size can miss a change.
// No error has the path, in case a secret was given for it.
func (f *File[T]) Get() (T, error) {
	if last := f.last.Load(); last != nil && time.Since(last.began) < f.MaxAge {
		return last.value, last.err
	}
	f.reading.Lock()
	defer f.reading.Unlock()
	last := f.last.Load()
	if last != nil && time.Since(last.began) < f.MaxAge {
		return last.value, last.err
	}
	next := &reading[T]{began: time.Now()}
	next.content, next.err = read(f.Path)
	if pathErr, ok := errors.AsType[*fs.PathError](next.err); ok {
		next.err = fmt.Errorf("cannot read the file: %w", pathErr.Err)
	}
	switch next.readable = next.err == nil; {
	case !next.readable:
	case last != nil && last.readable && bytes.Equal(last.content, next.content):
		next.value, next.err = last.value, last.err
	default:
		next.value, next.err = f.Parse(next.content)
	}
	f.last.Store(next)
	return next.value, next.err
}

// descriptor matches a name for an open file, which stays the old one when an editor replaces it.
var descriptor = regexp.MustCompile(`^/(dev/stdin$|(dev|proc/.+)/fd/)`)

func read(path string) ([]byte, error) {
	// A pipe would block, or be empty when it is read again.
	if info, err := os.Stat(path); descriptor.MatchString(filepath.Clean(path)) || err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it must be a plain file under its own name, since it is read again")
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	content, err := io.ReadAll(io.LimitReader(file, maxSize+1))
	if len(content) > maxSize {
		return nil, fmt.Errorf("it is over the limit of %d MiB", maxSize>>20)
	}
	return content, err
}
