// Tp makes macaroons, adds third-party caveats to them, and serves, fetches and
// verifies their discharges.
//
// Secrets come from standard input, a file or the environment, never from
// arguments. Run "tp help" for the commands; docs/cli.md is the manual.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"regexp"
	"runtime"
	"strings"

	"github.com/macfly-go/tp/cmd/tp/internal/service"
)

const (
	exitFailure     = 1
	exitBadInput    = 2
	exitRefused     = 3
	exitTimeout     = 4
	exitNeedsPerson = 5
)

const usage = `Usage: tp COMMAND [flags]

  keygen      print a new key
  mint        print a new token
  attenuate   add a third-party caveat to a token
  serve       run a third party, with a sign-in and reviews; try -demo
  gate        hold a service's dangerous requests until each is approved
  discharge   print a header with the discharges that it lacks
  verify      check a token and its discharges
  inspect     show what a header holds, without verifying it
  version     print the version

The token comes from standard input, -token-file or -token-env.
Run "tp COMMAND -h" for the flags.

Exit status: 0 done, 1 failed, 2 bad input, 3 refused, 4 timed out,
5 a person is needed and there is no terminal.
`

// A command declares its flags, and returns the function that gives its output.
type command func(*flag.FlagSet) func() (output string, err error)

var commands = map[string]command{
	"keygen":    keygen,
	"mint":      mint,
	"attenuate": attenuate,
	"serve":     serve,
	"gate":      serveGate,
	"discharge": discharge,
	"verify":    verify,
	"inspect":   inspect,
	"version":   printVersion,
}

func printVersion(*flag.FlagSet) func() (string, error) {
	return func() (string, error) { return "tp " + service.Version() + " " + runtime.Version() + "\n", nil }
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
	log.SetOutput(io.Discard) // net/http quotes a server's stray bytes there, which may echo a credential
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
	if stop, ok := errors.AsType[interruption](err); ok {
		stop.exit()
	}
	os.Exit(exitStatus(err))
}

func exitStatus(err error) int {
	if exit, ok := errors.AsType[exitError](err); ok {
		return exit.status
	}
	return exitFailure
}

// inDays matches what package flag says of a duration such as 30d.
var inDays = regexp.MustCompile(`"\d+[dwy]" .*parse error$`)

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
	expandTildes(flags)
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		var help strings.Builder
		flags.SetOutput(&help)
		flags.PrintDefaults()
		return "Usage: tp " + name + " [flags]\n" + help.String(), nil
	case err != nil && inDays.MatchString(err.Error()):
		return "", badInput("%w; the largest unit of a duration is h, as in 720h", err)
	case err != nil:
		return "", badInput(`%w; see "tp %s -h"`, err, name)
	case flags.NArg() > 0:
		return "", badInput("%s takes no arguments: other users can read them, so give secrets by standard input, a file or the environment", name)
	}
	return act()
}

// isSet reports whether the flag was given, even if with its default value.
func isSet(flags *flag.FlagSet, name string) (set bool) {
	flags.Visit(func(f *flag.Flag) { set = set || f.Name == name })
	return set
}
