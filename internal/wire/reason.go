package wire

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/macfly-go/tp/internal/safetext"
)

// MaxReason is the most characters in a reason.
const MaxReason = 500

// Reason returns what somebody wrote as it is sent, kept and shown, or says that it is too long.
func Reason(written string) (string, error) {
	reason := strings.TrimSpace(safetext.CleanLines(written))
	if n := utf8.RuneCountInString(reason); n > MaxReason {
		return "", fmt.Errorf("the reason has %d characters, and the limit is %d", n, MaxReason)
	}
	return reason, nil
}
