package passkey_test

import (
	"bytes"
	"context"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/passkey"
)

// The application's own: its third party, and a key of 32 random bytes that all its
// replicas share.
var (
	third     *tp.TP
	cookieKey []byte
)

// A third party with no identity provider.
func ExampleNew() {
	passkeys, err := passkey.New(passkey.Config{
		URL:  "https://auth.example.com/passkey",
		Keys: [][]byte{cookieKey},
		Members: func(context.Context) ([]passkey.Member, error) {
			text, err := os.ReadFile("people")
			if err != nil {
				return nil, err
			}
			return passkey.ReadRoster(bytes.NewReader(text))
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	page := &approval.Page{
		TP:        third,
		Identify:  passkeys.Identify,
		LoginURL:  passkeys.LoginURL,
		LogoutURL: passkeys.LogoutURL,
		Passkey:   passkeys,
		Describe:  approval.Describe,
		Caveats:   approval.ValidFor(time.Hour),
	}
	mux := http.NewServeMux()
	mux.Handle("/passkey", passkeys)
	mux.Handle("/", page.Handler())

	server := &http.Server{Addr: "127.0.0.1:8080", Handler: mux, ReadTimeout: 10 * time.Second}
	server.RegisterOnShutdown(third.Drain)
	log.Fatal(server.ListenAndServe())
}
