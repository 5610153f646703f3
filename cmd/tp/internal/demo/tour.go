package demo

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

const tour = `Serving a demo at %[1]s. Anyone on this machine may sign in as anyone.
Ctrl-C stops it and deletes its files.

To have one request approved, run in another terminal:

  curl -sS -X DELETE %[11]s -H 'Approval-Reason: Rebuild the test data'

curl waits. Open the inbox at %[1]s/ and sign in as %[10]s.
Choose the request and approve it. It then runs, and curl prints the answer.
The wait ends after %[12]v, but the review stays open. Run the same command again
to go on waiting, or to run the request if you have approved it meanwhile.

To have a token approved for a span of time, run:

  %[2]s keygen > %[3]s
  %[2]s mint -first-party https://api.example.com -key-file %[3]s > %[4]s
  %[2]s attenuate -token-file %[4]s -third-party %[7]s %[8]s -user %[9]s -approver %[10]s -purpose 'Try tp' > %[5]s
  %[2]s discharge -token-file %[5]s -interactive > %[6]s
  %[2]s verify -token-file %[6]s -key-file %[3]s

The fourth command opens a page. Sign in there as %[9]s and give a reason.
Then choose "Switch account", sign in as %[10]s, and approve.
`

// Tour returns what to type next. The commands keep their files in dir, and read the
// third party's key by the flag and its value.
func Tour(location, dir, keyFlag, keyValue string) string {
	file := func(name string) string { return quote(filepath.ToSlash(filepath.Join(dir, name))) }
	return fmt.Sprintf(tour, location, quote(program()), file("root.key"), file("token"), file("needs-review"), file("header"),
		quote(location), keyFlag+" "+quote(filepath.ToSlash(keyValue)), requester, reviewer, quote(location+TablePath), tableWait)
}

// program returns "tp" if a shell would find this very program so, and else its path.
func program() string {
	self, err := os.Executable()
	if err != nil {
		return "tp"
	}
	found, _ := exec.LookPath("tp")
	selfInfo, _ := os.Stat(self)
	if foundInfo, _ := os.Stat(found); os.SameFile(selfInfo, foundInfo) {
		return "tp"
	}
	return filepath.ToSlash(self)
}

var plainWord = regexp.MustCompile(`^[\w/.:-]+$`)

func quote(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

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
