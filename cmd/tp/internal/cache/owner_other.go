//go:build !unix

package cache

import "io/fs"

// heir is nobody: on Windows a new file takes its rights from its folder.
func heir(_, _ fs.FileInfo) *owner { return nil }
