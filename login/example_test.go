package login_test

import (
	"context"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/login"
)

// The application's own: its third party, and keys of 32 random bytes that all
// its replicas share.
var (
	third          *tp.TP
	newKey, oldKey []byte
	config         login.Config
)

// A third party whose page signs people in.
func ExampleNew() {
	signIn, err := login.New(context.Background(), login.Config{
		Issuer:       "https://id.example.com",
		ClientID:     "tp",
		ClientSecret: os.Getenv("CLIENT_SECRET"),
		RedirectURL:  "https://auth.example.com/login",
		Keys:         [][]byte{newKey},
	})
	if err != nil {
		log.Fatal(err)
	}
	page := &approval.Page{
		TP:        third,
		Identify:  signIn.Identify,
		LoginURL:  signIn.LoginURL,
		LogoutURL: signIn.LogoutURL,
		Describe:  approval.Describe,
		Caveats:   approval.ValidFor(time.Hour),
	}
	mux := http.NewServeMux()
	mux.Handle("/login", signIn)
	mux.Handle("/", page.Handler())

	server := &http.Server{Addr: "127.0.0.1:8080", Handler: mux, ReadTimeout: 10 * time.Second}
	server.RegisterOnShutdown(third.Drain)
	log.Fatal(server.ListenAndServe())
}

func ExampleConfig_google() {
	config.Issuer = "https://accounts.google.com"
	config.AnyClaims = map[string][]string{"hd": {"example.com", "example.org"}}
}

func ExampleConfig_entraID() {
	config.Issuer = "https://login.microsoftonline.com/TENANT-ID/v2.0"
	config.VerifiedClaim = "xms_edov"
}

func ExampleConfig_okta() {
	config.Issuer = "https://example.okta.com"
	config.Scopes = []string{"groups"}
}

func ExampleConfig_keycloak() {
	config.Issuer = "https://sso.example.com/realms/REALM"
}

func ExampleConfig_groups() {
	config.GroupsClaim = "roles"
	config.Groups = []string{"deployers", "reviewers"}
}

func ExampleConfig_rotation() {
	config.Lifetime = 15 * time.Minute
	config.Keys = [][]byte{newKey, oldKey}
}
