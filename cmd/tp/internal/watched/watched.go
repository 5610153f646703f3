// Package watched keeps what a file says, and notices when that changes.
package watched

import (
	"bytes"
	"fmt"
	"io"
	"os"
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

func read(path string) ([]byte, error) {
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
