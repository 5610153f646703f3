package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/cmd/tp/internal/revoked"
)

func verify(flags *flag.FlagSet) func() (string, error) {
	tokens, keyInput := newInput(flags, "token"), newInput(flags, "key")
	asked := flags.String("first-party", "", "accept only a token with this `location` (default: any)")
	revokedFile := flags.String("revoked-file", "", "refuse the tokens and discharges whose IDs are in this `file`, one on each line")
	return func() (string, error) {
		h, key, err := readHeaderAndKey(tokens, keyInput)
		if err != nil {
			return "", err
		}
		var list tp.Revocations
		if isSet(flags, "revoked-file") { // even to an empty name, as an unset variable leaves
			if list, err = revoked.Open(*revokedFile); err != nil {
				return "", badInput("-revoked-file: %w", err)
			}
		}
		locations := h.locations()
		if *asked != "" {
			locations = []string{*asked}
		}
		refusals := []error{errors.New("no permission token is valid")}
		for _, location := range locations {
			err := admit(h, location, macaroon.SigningKey(key), list)
			if err == nil {
				return "The token is valid for " + escape(location) + ".\n", nil
			}
			refusals = append(refusals, fmt.Errorf("%s: %w", escape(location), err))
		}
		return "", exitError{exitRefused, errors.Join(refusals...)}
	}
}

// admit puts the header to the library's own guard, so that the command and a
// service cannot come to differ.
func admit(h *header, location string, key macaroon.SigningKey, list tp.Revocations) error {
	why := &lastError{errors.New("the token was turned away")}
	log := logrus.New()
	log.SetOutput(io.Discard)
	log.AddHook(why)
	first := &tp.FirstParty{Location: location, Verifier: anyKeyID(key), Revocations: list, Log: log}
	guard := first.Require(func(*http.Request) macaroon.Access { return clock{} })

	admitted, answer := false, httptest.NewRecorder()
	request := &http.Request{Header: http.Header{"Authorization": {h.String()}}}
	guard(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { admitted = true })).ServeHTTP(answer, request)
	switch {
	case admitted:
		return nil
	case answer.Code == http.StatusForbidden:
		return fmt.Errorf("a caveat refuses, or takes more than the time to judge: %w", why.err)
	default:
		return why.err
	}
}

// anyKeyID verifies with one key, whatever a token calls it.
func anyKeyID(key macaroon.SigningKey) bundle.Verifier {
	return bundle.KeyResolver(func(context.Context, macaroon.Nonce) (macaroon.SigningKey, map[string][]macaroon.EncryptionKey, error) {
		return key, nil, nil
	})
}

// A clock is an access that tells only the time, so a caveat that asks more refuses it.
type clock struct{}

func (clock) Now() time.Time  { return time.Now() }
func (clock) Validate() error { return nil }

// lastError is a log hook that keeps the guard's reason.
type lastError struct{ err error }

func (*lastError) Levels() []logrus.Level { return logrus.AllLevels }

func (l *lastError) Fire(entry *logrus.Entry) error {
	l.err = fmt.Errorf("%v", entry.Data[logrus.ErrorKey])
	return nil
}
