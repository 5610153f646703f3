package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/cmd/tp/internal/revoked"
	"github.com/macfly-go/tp/internal/token"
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

// admit verifies with tp.FirstParty, so that the command and a service always agree.
func admit(h *header, location string, key macaroon.SigningKey, list tp.Revocations) error {
	first := &tp.FirstParty{Location: location, Verifier: anyKeyID(key), Revocations: list}
	_, err := first.Authorize(&http.Request{Header: http.Header{"Authorization": {h.String()}}}, token.TimeOnly{})
	if denial, ok := errors.AsType[*tp.Error](err); ok && denial.StatusCode == http.StatusForbidden {
		return fmt.Errorf("a caveat refuses, or takes more than the time to judge: %w", err)
	}
	return err
}

// anyKeyID verifies with one key, whatever a token calls it.
func anyKeyID(key macaroon.SigningKey) bundle.Verifier {
	return bundle.KeyResolver(func(context.Context, macaroon.Nonce) (macaroon.SigningKey, map[string][]macaroon.EncryptionKey, error) {
		return key, nil, nil
	})
}
