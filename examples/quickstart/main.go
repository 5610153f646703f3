// Quickstart runs a first party and a third party on loopback, and gets a token
// accepted by each of the three flows.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp"
)

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	// The third party vouches for tokens. Here, the client's credential picks how.
	third := &tp.TP{Key: macaroon.NewEncryptionKey(), Store: must(tp.NewMemoryStore(tp.PrefixMunger("/visit/"), 100))}
	onInit := func(w http.ResponseWriter, r *http.Request) {
		if err := tp.ClearCaveats(r, access{}); err != nil {
			third.RespondError(w, r, http.StatusForbidden, err.Error())
			return
		}
		switch r.Header.Get("Authorization") {
		case "immediate":
			third.RespondDischarge(w, r, validFor(time.Hour))
		case "poll":
			if secret := third.RespondPoll(w, r); secret != "" {
				time.AfterFunc(100*time.Millisecond, func() { // a colleague approves
					check(third.DischargePoll(ctx, secret, validFor(time.Hour)))
				})
			}
		case "user-interactive":
			third.RespondUserInteractive(w, r)
		default:
			third.RespondError(w, r, http.StatusForbidden, "we do not know you")
		}
	}
	onVisit := func(_ http.ResponseWriter, r *http.Request) {
		// A real page finds out who is visiting first: see package approval.
		check(third.DischargeUserInteractive(ctx, must(third.Store.UserSecretFromRequest(r)), validFor(time.Hour)))
	}
	thirdServer := httptest.NewServer(third.Handler(http.HandlerFunc(onInit), http.HandlerFunc(onVisit)))
	defer thirdServer.Close()
	third.Location = thirdServer.URL

	// The first party issues a token that needs the third party, and guards its API.
	keyID, key := []byte("demo"), macaroon.NewSigningKey()
	first := &tp.FirstParty{Verifier: bundle.WithKey(keyID, key, nil)}
	guard := first.Require(func(*http.Request) macaroon.Access { return access{} })
	api := httptest.NewServer(guard(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})))
	defer api.Close()
	first.Location = api.URL

	m := must(macaroon.New(keyID, first.Location, key))
	check(m.Add3P(third.Key, third.Location))
	token := "FlyV1 " + must(m.String())
	fmt.Printf("%-17s %s\n", "no discharge:", get(api.URL, token))

	// The client fetches the discharge, whichever way the third party answers.
	for _, flow := range []string{"immediate", "poll", "user-interactive", "stranger"} {
		client := tp.NewClient(first.Location,
			tp.WithAuthentication(third.Location, flow),
			tp.WithUserURLCallback(func(_ context.Context, url string) error {
				get(url, "") // a real client opens a browser
				return nil
			}))
		header, err := client.FetchDischargeTokens(ctx, token)
		if refusal, ok := errors.AsType[*tp.Error](err); ok {
			fmt.Printf("%-17s %v\n", flow+":", refusal)
			continue
		}
		check(err)
		fmt.Printf("%-17s %s\n", flow+":", get(api.URL, header))
	}
}

// access is what caveats are checked against. Yours would say who is doing what.
type access struct{}

func (access) Now() time.Time  { return time.Now() }
func (access) Validate() error { return nil }

func validFor(d time.Duration) *macaroon.ValidityWindow {
	now := time.Now() // starting a minute early allows for other machines' clocks
	return &macaroon.ValidityWindow{NotBefore: now.Add(-time.Minute).Unix(), NotAfter: now.Add(d).Unix()}
}

func get(url, authorization string) (status string) {
	req := must(http.NewRequest(http.MethodGet, url, nil))
	req.Header.Set("Authorization", authorization)
	resp := must(http.DefaultClient.Do(req))
	check(resp.Body.Close())
	return resp.Status
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
