// Package version says which build is running.
package version

import (
	"cmp"
	"runtime/debug"
)

// String returns the module's version, as the go command stamped it: a tag, or else a
// pseudo-version with the commit. A build with neither is "(devel)".
func String() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return "(unknown)"
	}
	return cmp.Or(info.Main.Version, "(devel)")
}
