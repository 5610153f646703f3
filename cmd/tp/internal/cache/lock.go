package cache

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
)

const retryPause = 50 * time.Millisecond

// TryLock takes all of the names, unless another run of this cache holds any. The
// system frees a dead run's locks, and a run's children do not inherit them.
func (c *Cache) TryLock(names ...string) (locked bool, err error) {
	locks, locked, err := c.tryLock(names...)
	c.locks = append(c.locks, locks...)
	return locked, err
}

// Unlock frees all that TryLock took.
func (c *Cache) Unlock() {
	release(c.locks)
	c.locks = nil
}

// Retry calls try until it is done, or fails, or ctx ends.
func Retry(ctx context.Context, try func() (done bool, err error)) error {
	for {
		if done, err := try(); done || err != nil {
			return err
		}
		select {
		case <-time.After(retryPause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (c *Cache) tryLock(names ...string) (held []*flock.Flock, locked bool, err error) {
	if c.path == "" || len(names) == 0 {
		return nil, true, nil
	}
	if err := makeFolder(filepath.Dir(c.path)); err != nil {
		return nil, false, err
	}
	for _, name := range digests(names) {
		lock := flock.New(c.path+"."+name+".lock", flock.SetFlag(os.O_RDONLY))
		if locked, err := take(lock, ownerOf(c.path)); !locked {
			_ = lock.Unlock()
			release(held)
			return nil, false, err
		}
		held = append(held, lock)
	}
	return held, true, nil
}

// take creates the lock file itself, so that it can set the file's owner.
func take(lock *flock.Flock, o *owner) (locked bool, err error) {
	if err := o.create(lock.Path()); err != nil {
		return false, err
	}
	if locked, err = lock.TryLock(); errors.Is(err, fs.ErrNotExist) {
		return false, nil // the last holder has just removed it
	}
	return locked && stillNamed(lock), err
}

// stillNamed is false if the last holder removed the file after we had opened it.
func stillNamed(lock *flock.Flock) bool {
	ours, _ := lock.Stat()
	named, _ := os.Stat(lock.Path())
	return os.SameFile(ours, named)
}

func release(locks []*flock.Flock) {
	for _, lock := range locks {
		_ = os.Remove(lock.Path()) // Windows refuses, and the empty file stays
		_ = lock.Unlock()
	}
}
