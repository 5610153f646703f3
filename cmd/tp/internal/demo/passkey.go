package demo

import (
	"fmt"
	"path/filepath"
)

// No line is indented, which is what marks the tour's commands.
const passkeyTour = `
To try a passkey, open %s and enrol as %s.
Paste the line that it shows into %s
Then run the commands again with -passkey after "attenuate", and without -approver and its address.
`

// PasskeyTour returns how to try a passkey, or why one cannot if there is no roster.
func PasskeyTour(enrolURL, roster string) string {
	if roster == "" {
		return "\nTo try a passkey, give the demo a -location on localhost: an IP address can have none.\n"
	}
	return fmt.Sprintf(passkeyTour, enrolURL, requester, quote(filepath.ToSlash(roster)))
}
