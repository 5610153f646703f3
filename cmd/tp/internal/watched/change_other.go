//go:build !unix

package watched

import (
	"os"
	"time"
)

// changeTime is unknown on this system, so contents are always compared.
func changeTime(*os.File) time.Time { return time.Time{} }
