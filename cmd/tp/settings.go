package main

import (
	"crypto/tls"
	"flag"
	"net"
	"net/url"
	"path"
	"strings"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/cmd/tp/internal/certs"
	"github.com/macfly-go/tp/internal/origin"
)

// What tp serve and tp gate share: checks of their flags, the log and the listener.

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

// listen opens the address, with TLS if there is a certificate.
func listen(address, certFile, keyFile string, log logrus.FieldLogger) (net.Listener, error) {
	serverTLS, err := certs.Config(certFile, keyFile, log)
	if err != nil {
		return nil, badInput("%w", err)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, badInput("-listen: %w", err)
	}
	if serverTLS != nil {
		listener = tls.NewListener(listener, serverTLS)
	}
	return listener, nil
}
