//go:build !unix

package cache

import "io/fs"

// trustedOwner is nobody: on Windows a new file takes its rights from its folder.
func trustedOwner(_, _ fs.FileInfo) *owner { return nil }
