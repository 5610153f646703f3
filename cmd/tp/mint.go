package main

import (
	"flag"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/origin"
)

// backdating lets a verifier whose clock is behind accept a new token.
const backdating = time.Minute

const defaultKeyID = "default"

func mint(flags *flag.FlagSet) func() (string, error) {
	keyInput := newInput(flags, "key")
	firstParty := flags.String("first-party", "", "the `URL` of the service that the token is for (required)")
	keyID := flags.String("key-id", defaultKeyID, "the `ID` by which that service finds the key; to tp gate, the caller's name or address")
	validFor := flags.Duration("valid-for", 720*time.Hour, "how long the token lasts")
	return func() (string, error) {
		switch _, err := origin.Parse(*firstParty); {
		case err != nil:
			return "", badInput("-first-party is required, and must be an http or https URL")
		case *keyID == "":
			return "", badInput("-key-id must not be empty")
		case *validFor < time.Second:
			return "", badInput("-valid-for must be at least 1s")
		}
		key, err := readKey(keyInput)
		if err != nil {
			return "", err
		}
		m, err := macaroon.New([]byte(*keyID), *firstParty, macaroon.SigningKey(key))
		if err != nil {
			return "", err
		}
		now := time.Now()
		if err := m.Add(&macaroon.ValidityWindow{NotBefore: now.Add(-backdating).Unix(), NotAfter: now.Add(*validFor).Unix()}); err != nil {
			return "", err
		}
		text, err := m.String()
		return macaroon.AuthorizationSchemeFlyV1 + " " + text + "\n", err
	}
}
