package cache

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rogpeppe/go-internal/robustio"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	format  = "tp-cache"
	version = 1

	maxEntries   = 500 // of each kind; the oldest are dropped
	maxEntrySize = 32 << 10
	maxFileSize  = 128 << 20
)

var errForeign = errors.New("it is not a cache of tp, or is damaged; name another file, or delete this one")

// contents is the stored format. Each list has its oldest entry first.
type contents struct {
	label
	Discharges []discharge `json:"discharges,omitempty"`
	Cookies    []cookie    `json:"cookies,omitempty"`
	Refusals   []refusal   `json:"refusals,omitempty"`
}

type label struct {
	Format  string `json:"format"`
	Version int    `json:"version"`
}

func read(path string) (contents, error) {
	info, err := os.Stat(path)
	switch {
	case err == nil && info.IsDir(), path != "" && os.IsPathSeparator(path[len(path)-1]):
		return contents{}, errors.New("it is a folder; name a file in it")
	case errors.Is(err, fs.ErrNotExist):
		return decode(nil)
	case err != nil:
		return contents{}, err
	case !info.Mode().IsRegular() || info.Size() > maxFileSize:
		return contents{}, errForeign
	}
	data, err := robustio.ReadFile(path)
	if err != nil {
		return contents{}, err
	}
	return decode(data)
}

// decode takes an empty file, as mktemp makes, for an empty cache.
func decode(data []byte) (contents, error) {
	data, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err == nil && len(bytes.TrimSpace(data)) == 0 {
		return contents{label: label{format, version}}, nil
	}
	var c contents
	// The label is read alone, since a later version may have changed the rest.
	switch {
	case err != nil, json.Unmarshal(data, &c.label) != nil, c.Format != format:
		return contents{}, errForeign
	case c.Version > version:
		return contents{}, fmt.Errorf("a later tp wrote it, in version %d of the format; upgrade, or name another file", c.Version)
	case c.Version != version, json.Unmarshal(data, &c) != nil:
		return contents{}, errForeign
	}
	return c, nil
}

// write replaces the file in one step, leaving out what has expired.
func write(path string, c contents) error {
	c.Discharges = prune(c.Discharges, func(d discharge) time.Time { return d.Until })
	c.Cookies = prune(c.Cookies, func(c cookie) time.Time { return c.Expires })
	c.Refusals = prune(c.Refusals, func(r refusal) time.Time { return r.At.Add(refusalLifetime) })
	data, err := json.MarshalIndent(c, "", "  ")
	if err != nil {
		return err
	}
	temp, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.tmp") // with mode 0600
	if err != nil {
		return err
	}
	ownerOf(path).chown(temp)
	_, err = temp.Write(append(data, '\n'))
	if err = errors.Join(err, temp.Sync(), temp.Close()); err == nil {
		err = robustio.Rename(temp.Name(), path) // Windows refuses while another run reads
	}
	if err != nil {
		_ = os.Remove(temp.Name())
	}
	return err
}

func prune[T any](entries []T, expiry func(T) time.Time) []T {
	entries = slices.DeleteFunc(entries, func(e T) bool { return !time.Now().Before(expiry(e)) })
	return entries[max(0, len(entries)-maxEntries):]
}
