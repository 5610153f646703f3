package main

import (
	"flag"
	"fmt"
	"os"
	"strings"
)

// expandTildes makes every flag whose usage names a `file` expand a leading ~. Shells do not expand it in
// -flag=~/name, and service managers never do.
func expandTildes(flags *flag.FlagSet) {
	flags.VisitAll(func(f *flag.Flag) {
		if kind, _ := flag.UnquoteUsage(f); kind == "file" {
			f.Value = fileFlag{f.Value}
		}
	})
}

type fileFlag struct{ flag.Value }

func (f fileFlag) Set(name string) error {
	if rest, ok := strings.CutPrefix(name, "~"); ok && (rest == "" || os.IsPathSeparator(rest[0])) {
		home, err := os.UserHomeDir()
		if err != nil {
			return fmt.Errorf("~ cannot be read as the home folder: %w", err)
		}
		name = home + rest
	}
	return f.Value.Set(name)
}

// String is also called on a zero fileFlag, to learn whether a flag has a default.
func (f fileFlag) String() string {
	if f.Value == nil {
		return ""
	}
	return f.Value.String()
}
