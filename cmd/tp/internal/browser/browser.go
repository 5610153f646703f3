// Package browser opens a page in a browser that outlives the command.
package browser

import (
	"errors"
	"os"
	"os/exec"
	"regexp"
	"strings"

	"github.com/google/shlex"
)

var (
	// entry matches one command of a list such as PATH, whose separator may be quoted.
	entry = regexp.MustCompile(`(?:'[^']*'|"[^"]*"|://|[^` + string(os.PathListSeparator) + `])+`)
	// shellSafe matches a URL in which no shell would find anything to run.
	shellSafe = regexp.MustCompile(`^[\w:/.?=%+-]*$`)
)

// Open starts a browser on url, and does not wait for it. If BROWSER is set, it
// lists the commands to try, each with %s for the URL or else taking it last.
func Open(url string) error {
	list := strings.TrimSpace(os.Getenv("BROWSER"))
	if list == "" {
		return openDefault(url)
	}
	if !startFirst(entry.FindAllString(list, -1), url) {
		return errors.New("no command in BROWSER could be started")
	}
	return nil
}

func startFirst(commands []string, url string) bool {
	for _, command := range commands {
		if args := arguments(command, url); args != nil {
			// With no streams, it can neither write into the header nor hold a pipe open.
			cmd := exec.Command(args[0], args[1:]...)
			cmd.SysProcAttr = detached()
			if cmd.Start() == nil {
				go func() { _ = cmd.Wait() }()
				return true
			}
		}
	}
	return false
}

// arguments returns the command's words with the URL among them, or nil.
func arguments(command, url string) []string {
	if _, err := exec.LookPath(command); err == nil { // a path may have spaces
		return []string{command, url}
	}
	if os.PathSeparator == '\\' {
		command = strings.ReplaceAll(command, `\`, `\\`)
	}
	args, err := shlex.Split(command)
	if err != nil || len(args) == 0 {
		return nil
	}
	if !strings.Contains(command, "%s") {
		return append(args, url)
	}
	for i, arg := range args[1:] {
		// In sh -c 'open %s', a third party's URL would become part of a script.
		if strings.Contains(arg, "%s") && strings.Contains(arg, " ") && !shellSafe.MatchString(url) {
			return nil
		}
		args[i+1] = strings.ReplaceAll(arg, "%s", url)
	}
	return args
}
