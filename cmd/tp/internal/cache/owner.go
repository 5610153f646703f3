package cache

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// An owner is the user to whom root hands the files that it creates for a cache, so that a run under sudo
// does not lock that user out. Errors are ignored, since some file systems have no owners. A nil owner
// changes nothing.
type owner struct{ uid, gid int }

// ownerOf returns the owner of the cache's file or, if there is none yet, of its folder.
func ownerOf(path string) *owner {
	folder, err := os.Stat(filepath.Dir(path))
	if err != nil {
		return nil
	}
	file, err := os.Lstat(path)
	if err != nil {
		file = folder
	}
	return trustedOwner(file, folder)
}

// chown uses the open file, since its name may refer to another file by now.
func (o *owner) chown(f *os.File) {
	if o != nil {
		_ = f.Chown(o.uid, o.gid)
	}
}

// create makes an empty file, unless there is one.
func (o *owner) create(path string) error {
	f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	o.chown(f)
	return f.Close()
}

// makeFolder makes dir and its parents, each for the owner of the one above.
func makeFolder(dir string) error {
	parent := filepath.Dir(dir)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeFolder(parent); err != nil {
		return err
	}
	o := ownerOf(dir)
	if o == nil {
		return os.MkdirAll(dir, 0o700)
	}
	root, err := os.OpenRoot(parent) // so that both steps are in one folder
	if err != nil {
		return err
	}
	if err = root.Mkdir(filepath.Base(dir), 0o700); err == nil {
		_ = root.Lchown(filepath.Base(dir), o.uid, o.gid)
	} else if errors.Is(err, fs.ErrExist) {
		err = nil // another run made it
	}
	return errors.Join(err, root.Close())
}
