// Tp fetches, inspects and adds macaroons' third-party discharges and caveats.
//
// Usage:
//
//	tp discharge   print a header with the discharges that it lacks
//	tp inspect     show what a header holds, without verifying it
//	tp attenuate   add a third-party caveat to a token
//	tp keygen      print a new key
//
// Secrets come from standard input, a file or the environment, never from
// arguments. Run "tp COMMAND -h" for its flags; docs/cli.md is the manual.
package main

import (
	"encoding/base64"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/safetext"
)

const (
	exitFailure     = 1
	exitBadInput    = 2
	exitRefused     = 3
	exitTimeout     = 4
	exitNeedsPerson = 5
)

const usage = `Usage: tp COMMAND [flags]

  discharge   print a header with the discharges that it lacks
  inspect     show what a header holds, without verifying it
  attenuate   add a third-party caveat to a token
  keygen      print a new key

The token comes from standard input, -token-file or -token-env.
Run "tp COMMAND -h" for the flags.

Exit status: 0 done, 1 failed, 2 bad input, 3 refused, 4 timed out,
5 a person is needed and there is no terminal.
`

// A command declares its flags, and returns the function that gives its output.
type command func(*flag.FlagSet) func() (output string, err error)

var commands = map[string]command{
	"discharge": discharge,
	"inspect":   inspect,
	"attenuate": attenuate,
	"keygen":    keygen,
}

// An exitError is an error with an exit status of its own.
type exitError struct {
	status int
	error
}

func badInput(format string, args ...any) error {
	return exitError{exitBadInput, fmt.Errorf(format, args...)}
}

func main() {
	if len(os.Args) < 2 {
		fmt.Fprint(os.Stderr, usage)
		os.Exit(exitBadInput)
	}
	output, err := run(os.Args[1], os.Args[2:])
	if err == nil {
		_, err = io.WriteString(os.Stdout, output)
	}
	if err == nil {
		return
	}
	for line := range strings.Lines(err.Error()) {
		say("tp: %s", strings.TrimPrefix(line, "tp: "))
	}
	if exit, ok := errors.AsType[exitError](err); ok {
		os.Exit(exit.status)
	}
	os.Exit(exitFailure)
}

// run does not quote a stray argument, which may be a misplaced secret.
func run(name string, args []string) (output string, err error) {
	switch name {
	case "help", "-h", "-help", "--help":
		return usage, nil
	}
	declare, ok := commands[name]
	if !ok {
		return "", badInput(`unknown command; "tp help" lists them`)
	}
	flags := flag.NewFlagSet("tp "+name, flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	act := declare(flags)
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		var help strings.Builder
		flags.SetOutput(&help)
		flags.PrintDefaults()
		return "Usage: tp " + name + " [flags]\n" + help.String(), nil
	case err != nil:
		return "", badInput(`%w; see "tp %s -h"`, err, name)
	case flags.NArg() > 0:
		return "", badInput("%s takes no arguments: other users can read them, so give secrets by standard input, a file or the environment", name)
	}
	return act()
}

// say writes a line to standard error, with no token and no escape sequence.
func say(format string, args ...any) {
	fmt.Fprintln(os.Stderr, safetext.Redact(fmt.Sprintf(format, args...)))
}

func keygen(*flag.FlagSet) func() (string, error) {
	return func() (string, error) {
		return base64.StdEncoding.EncodeToString(macaroon.NewEncryptionKey()) + "\n", nil
	}
}
