package main

import (
	"flag"
	"net/url"
	"path"
	"strings"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/internal/origin"
)

// Checks of flags that tp serve and tp gate share.

type required struct {
	name  string
	given bool
}

// missingFlags lists the flags that were not given.
func missingFlags(all ...required) string {
	var missing []string
	for _, r := range all {
		if !r.given {
			missing = append(missing, r.name)
		}
	}
	return strings.Join(missing, ", ")
}

func plainURL(name, text string) (*url.URL, error) {
	u, err := origin.Parse(text)
	if err != nil || u.User != nil || strings.ContainsAny(text, "?#") || u.Path != "" && path.Clean(u.Path) != u.Path {
		return nil, badInput("%s must be an http or https URL, with no user, query, fragment, // or ..", name)
	}
	return u, nil
}

func checkLocation(name, text string) error {
	u, err := plainURL(name, text)
	if err == nil && u.Scheme != "https" && !origin.IsLoopback(u) {
		return badInput("%s must be https, except on loopback; put a proxy that speaks TLS in front", name)
	}
	return err
}

func oneFromStdin(inputs ...*input) error {
	var stdin *input
	for _, in := range inputs {
		if in.file == "-" && stdin != nil {
			return notBothFromStdin(stdin, in)
		} else if in.file == "-" {
			stdin = in
		}
	}
	return nil
}

// noneEmpty refuses flags that were set to "". For example, -store-env "$UNSET" would otherwise give each
// replica its own store.
func noneEmpty(flags *flag.FlagSet, names ...string) error {
	for _, name := range names {
		if isSet(flags, name) && flags.Lookup(name).Value.String() == "" {
			return badInput("-%s is empty", name)
		}
	}
	return nil
}

func newLog() *logrus.Logger {
	log := logrus.New()
	log.SetFormatter(&logrus.JSONFormatter{DisableHTMLEscape: true})
	return log
}
