package approval_test

import (
	"fmt"
	"log"
	"net/http"
	"net/url"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
)

// The application's own: the key that it shares with whoever adds its caveats,
// and who is signed in, from its session cookie.
var (
	key      = macaroon.NewEncryptionKey()
	signedIn = func(*http.Request) (*approval.Visitor, error) { return nil, nil }
)

// A whole discharge server.
func ExamplePage() {
	store, err := tp.NewMemoryStore(tp.PrefixMunger("/approve/"), 10_000)
	if err != nil {
		log.Fatal(err)
	}
	third := &tp.TP{Location: "https://auth.example.com", Key: key, Store: store}
	page := &approval.Page{ // calls tp.ClearCaveats with the visitor's Access
		TP:       third,
		Identify: signedIn,
		LoginURL: func(pageURL string) string { return "/login?next=" + url.QueryEscape(pageURL) },
		Describe: func(*http.Request, *approval.Visitor) (string, error) {
			return "Deploy to production for the next hour.", nil
		},
		Caveats: func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) {
			now := time.Now()
			return []macaroon.Caveat{
				&macaroon.ValidityWindow{NotBefore: now.Add(-time.Minute).Unix(), NotAfter: now.Add(time.Hour).Unix()},
			}, nil
		},
	}
	onInit := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		third.RespondUserInteractive(w, r)
	})
	server := &http.Server{Addr: "127.0.0.1:8080", Handler: third.Handler(onInit, page), ReadTimeout: 10 * time.Second}
	server.RegisterOnShutdown(third.Drain)
	log.Fatal(server.ListenAndServe())
}

func ExampleCode() {
	fmt.Println(approval.Code("https://auth.example.com/approve/SECRET"))
	fmt.Println(approval.Code("/approve/SECRET?return_to=https://app.example.com"))
	// Output:
	// J2H4-PG2B
	// J2H4-PG2B
}
