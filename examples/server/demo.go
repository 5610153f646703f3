package main

import (
	"fmt"
	"net/http"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
)

// addDemo adds a first party to try the server with, and prints a token for it.
func addDemo(mux *http.ServeMux, third *tp.TP) error {
	keyID := []byte("demo")
	key, err := deriveKey(third, "demo first party")
	if err != nil {
		return err
	}
	first := &tp.FirstParty{
		Location: third.Location + "/api",
		Verifier: bundle.WithKey(keyID, key, map[string][]macaroon.EncryptionKey{third.Location: {third.Key}}),
	}
	guard := first.Require(func(*http.Request) macaroon.Access { return new(caveats.Person) })
	mux.Handle("/api", guard(http.HandlerFunc(greet)))

	m, err := macaroon.New(keyID, first.Location, key)
	if err != nil {
		return err
	}
	if err := m.Add3P(third.Key, third.Location, &caveats.User{Emails: []string{address(1)}}); err != nil {
		return err
	}
	token, err := m.String()
	if err != nil {
		return err
	}
	fmt.Printf(`Serving %s with a login that takes no password. In another terminal, try:

  TOKEN='FlyV1 %s'
  HEADER=$(echo "$TOKEN" | go run ./cmd/tp discharge)
  curl -H "Authorization: $HEADER" %s

`, third.Location, token, first.Location)
	return nil
}

func greet(w http.ResponseWriter, r *http.Request) {
	if verified, err := tp.VerifiedCaveats(r); err == nil {
		if vouched := macaroon.GetCaveats[*caveats.Vouched](verified); len(vouched) == 1 {
			_, _ = fmt.Fprintf(w, "Hello, user %s.\n", vouched[0].ID)
			return
		}
	}
	http.Error(w, "Nobody has vouched for you.", http.StatusForbidden)
}
