package tp_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/tptest"
)

const api = "https://api.example.com"

func oneHour() *macaroon.ValidityWindow {
	now := time.Now() // starting a minute early allows for other machines' clocks
	return &macaroon.ValidityWindow{NotBefore: now.Add(-time.Minute).Unix(), NotAfter: now.Add(time.Hour).Unix()}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// serve runs a third party's handler, and returns a token that needs it.
func serve(third *tp.TP, handler http.Handler) (token string, stop func()) {
	server := httptest.NewServer(handler)
	third.Location = server.URL
	m, err := macaroon.New([]byte("key id"), api, macaroon.NewSigningKey())
	check(err)
	check(m.Add3P(third.Key, third.Location))
	token, err = m.String()
	check(err)
	return "FlyV1 " + token, server.Close
}

// The third party answers at once.
func Example_immediate() {
	third := &tp.TP{Location: "https://auth.example.com", Key: macaroon.NewEncryptionKey()}
	handler := third.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := tp.ClearCaveats(r, new(caveats.Person)); err != nil {
			third.RespondError(w, r, http.StatusForbidden, err.Error())
			return
		}
		third.RespondDischarge(w, r, oneHour())
	}), nil)
	token, stop := serve(third, handler)
	defer stop()

	client := tp.NewClient(api)
	fmt.Println(client.NeedsDischarge(token))
	header, err := client.FetchDischargeTokens(context.Background(), token)
	check(err)
	fmt.Println(client.NeedsDischarge(header))
	// Output:
	// true <nil>
	// false <nil>
}

// The third party asks somebody else, while the client polls.
func Example_poll() {
	ctx := context.Background()
	store, err := tp.NewMemoryStore(nil, 1000)
	check(err)
	third := &tp.TP{Key: macaroon.NewEncryptionKey(), Store: store}
	approverInbox := make(chan string, 2)
	token, stop := serve(third, third.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := tp.ClearCaveats(r, new(caveats.Person)); err != nil {
			third.RespondError(w, r, http.StatusForbidden, err.Error())
		} else if pollSecret := third.RespondPoll(w, r); pollSecret != "" {
			approverInbox <- pollSecret
		}
	}), nil))
	defer stop()
	go func() {
		check(third.DischargePoll(ctx, <-approverInbox, oneHour()))
		check(third.AbortPoll(ctx, <-approverInbox, "once is enough"))
	}()

	client := tp.NewClient(api)
	header, err := client.FetchDischargeTokens(ctx, token)
	check(err)
	fmt.Println(client.NeedsDischarge(header))

	_, err = client.FetchDischargeTokens(ctx, token)
	if refusal, ok := errors.AsType[*tp.Error](err); ok {
		fmt.Println(refusal.Msg)
	}
	// Output:
	// false <nil>
	// once is enough
}

// The third party has the client send its user to a page. Package approval has
// a real one, which finds out who is visiting.
func Example_userInteractive() {
	store, err := tp.NewMemoryStore(tp.PrefixMunger("/approve/"), 1000)
	check(err)
	third := &tp.TP{Key: macaroon.NewEncryptionKey(), Store: store}
	onInit := func(w http.ResponseWriter, r *http.Request) { third.RespondUserInteractive(w, r) }
	onVisit := func(w http.ResponseWriter, r *http.Request) {
		if err := tp.ClearCaveats(r, new(caveats.Person)); err != nil {
			third.RespondError(w, r, http.StatusForbidden, err.Error())
			return
		}
		userSecret, err := store.UserSecretFromRequest(r)
		check(err)
		check(third.DischargeUserInteractive(r.Context(), userSecret, oneHour()))
	}
	token, stop := serve(third, third.Handler(http.HandlerFunc(onInit), http.HandlerFunc(onVisit)))
	defer stop()

	client := tp.NewClient(api, tp.WithUserURLCallback(func(_ context.Context, url string) error {
		resp, err := http.Get(url) // a real client opens a browser
		if err != nil {
			return err
		}
		return resp.Body.Close()
	}))
	header, err := client.FetchDischargeTokens(context.Background(), token)
	check(err)
	fmt.Println(client.NeedsDischarge(header))
	// Output: false <nil>
}

func ExampleClient_FetchDischargeTokens() {
	third := tptest.NewServer(tptest.Approves)
	defer third.Close()
	ctx, token := context.Background(), third.Token(api)

	client := tp.NewClient("https://api.example.com",
		tp.WithUserURLCallback(func(_ context.Context, url string) error {
			fmt.Println("To continue, open", url)
			return nil
		}))
	header, err := client.FetchDischargeTokens(ctx, token)
	check(err)

	fmt.Println(client.NeedsDischarge(header))
	// Output: false <nil>
}

func ExampleWithReviewURLCallback() {
	third := tptest.NewServer(tptest.Approves) // at once, so it gives no link
	defer third.Close()
	ctx, token := context.Background(), third.Token(api)

	client := tp.NewClient(api, tp.WithReviewURLCallback(func(_ context.Context, url string) {
		fmt.Println("Reviewers can answer at", url)
	}))
	ctx = tp.ContextWithReason(ctx, "Release 1.4")
	header, err := client.FetchDischargeTokens(ctx, token)
	check(err)

	fmt.Println(client.NeedsDischarge(header))
	// Output: false <nil>
}

func ExampleReasonFromRequest() {
	store, err := tp.NewMemoryStore(nil, 1000)
	check(err)
	third := &tp.TP{Key: macaroon.NewEncryptionKey(), Store: store}
	askApprover := func(pollSecret, reason string) {
		fmt.Println("asked for:", reason)
		check(third.DischargePoll(context.Background(), pollSecret, oneHour()))
	}
	token, stop := serve(third, third.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := tp.ClearCaveats(r, new(caveats.Person)); err != nil {
			third.RespondError(w, r, http.StatusForbidden, err.Error())
		} else if pollSecret := third.RespondPoll(w, r); pollSecret != "" {
			askApprover(pollSecret, tp.ReasonFromRequest(r))
		}
	}), nil))
	defer stop()

	_, err = tp.NewClient(api).FetchDischargeTokens(tp.ContextWithReason(context.Background(), "Release 1.4"), token)
	check(err)
	// Output: asked for: Release 1.4
}

func ExampleWithHTTP() {
	third := tptest.NewServer(tptest.Approves)
	defer third.Close()

	jar, err := cookiejar.New(nil)
	check(err)
	client := tp.NewClient(api, tp.WithHTTP(&http.Client{Jar: jar}))

	_, err = client.FetchDischargeTokens(context.Background(), third.Token(api))
	fmt.Println(err)
	// Output: <nil>
}

func ExampleWithAllowedThirdParties() {
	unknown := tptest.NewServer(tptest.Approves)
	defer unknown.Close()
	ctx, token := context.Background(), unknown.Token(api)

	client := tp.NewClient(api, tp.WithAllowedThirdParties("https://auth.example.com"))
	_, err := client.FetchDischargeTokens(ctx, token)

	fmt.Println(errors.Unwrap(err))
	// Output: not among the allowed third parties
}

func ExampleTokenSource() {
	third := tptest.NewServer(tptest.Approves)
	defer third.Close()
	ctx, client, token := context.Background(), tp.NewClient(api), third.Token(api)

	source, err := client.TokenSource(token)
	check(err)
	source.OnRefresh = func(header string) { fmt.Println("a new header to save") }
	header, err := source.Header(ctx)
	check(err)

	again, err := source.Header(ctx)
	fmt.Println(again == header, err)
	// Output:
	// a new header to save
	// true <nil>
}

func ExampleTokenSource_Reset() {
	third := tptest.NewServer(tptest.Waits)
	defer third.Close()
	ctx, token := context.Background(), third.Token(api)
	source, err := tp.NewClient(api).TokenSource(token)
	check(err)
	go func() {
		check(third.RefuseNext(ctx, "not now"))
		check(third.ApproveNext(ctx))
	}()

	header, err := source.Header(ctx)
	if wait, ok := tp.RetryAfter(err); ok {
		fmt.Println("nobody will be asked for", wait.Round(time.Minute))
	}
	// The user presses "Try again".
	check(source.Reset(header))
	_, err = source.Header(ctx)

	fmt.Println(err)
	// Output:
	// nobody will be asked for 5m0s
	// <nil>
}

func ExampleTransport() {
	third := tptest.NewServer(tptest.Approves)
	defer third.Close()
	first := &tp.FirstParty{Verifier: third.Verifier()}
	guard := first.Require(func(*http.Request) macaroon.Access { return new(caveats.Person) })
	server := httptest.NewServer(guard(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})))
	defer server.Close()
	first.Location = server.URL
	client, token := tp.NewClient(server.URL), third.Token(server.URL)

	source, err := client.TokenSource(token)
	check(err)
	httpClient := &http.Client{Transport: &tp.Transport{Source: source}}
	resp, err := httpClient.Get(server.URL)
	check(err)

	fmt.Println(resp.Status, resp.Body.Close())
	// Output: 200 OK <nil>
}

func ExampleClient_Start() {
	third := tptest.NewServer(tptest.AsksForVisit)
	defer third.Close()
	ctx, client, token := context.Background(), tp.NewClient(api), third.Token(api)

	// In one request: start, save the state, and redirect the browser.
	pending, err := client.Start(ctx, token)
	check(err)
	state, err := json.Marshal(pending)
	check(err)
	if userURL, ok := pending.UserURL("https://app.example.com/resume"); ok {
		check(third.Visit(ctx, userURL)) // stands for http.Redirect
	}

	// In a later request, on any replica: load the state, and carry on.
	var resumed tp.Pending
	check(json.Unmarshal(state, &resumed))
	check(client.Poll(ctx, &resumed))
	if resumed.Done() {
		fmt.Println(client.NeedsDischarge(resumed.Header()))
	}
	// Output: false <nil>
}

func ExampleClient_Withdraw() {
	third := tptest.NewServer(tptest.Waits)
	defer third.Close()
	third.TP.OnEvent = func(_ context.Context, e tp.Event) { fmt.Println(e.Kind) }
	ctx, client := context.Background(), tp.NewClient(api)

	pending, err := client.Start(ctx, third.Token(api))
	check(err)
	// The user cancels, or signs out.
	check(client.Withdraw(ctx, pending))

	// Output:
	// started
	// withdrawn
}

func ExampleFirstParty_Require() {
	third := tptest.NewServer(tptest.Approves)
	defer third.Close()
	verifier := third.Verifier()

	first := &tp.FirstParty{Location: api, Verifier: verifier}
	guard := first.Require(func(r *http.Request) macaroon.Access { return new(caveats.Person) })
	handler := guard(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		granted, err := tp.VerifiedCaveats(r)
		check(err)
		fmt.Println("admitted, with", granted.Caveats[0].Name())
	}))

	token := third.Token(api)
	header, err := tp.NewClient(api).FetchDischargeTokens(context.Background(), token)
	check(err)
	for _, authorization := range []string{header, token} {
		w, r := httptest.NewRecorder(), httptest.NewRequest("GET", "/", nil)
		r.Header.Set("Authorization", authorization)
		if handler.ServeHTTP(w, r); w.Code != http.StatusOK {
			fmt.Println(w.Code, w.Header().Get("WWW-Authenticate"))
		}
	}
	// Output:
	// admitted, with ValidityWindow
	// 401 FlyV1 error="discharge_required"
}

func ExampleEvent() {
	server := tptest.NewServer(tptest.Waits)
	defer server.Close()
	third := server.TP

	third.OnEvent = func(_ context.Context, e tp.Event) {
		fmt.Println(e.Kind) // an audit trail would add e.FlowID and e.Err
	}

	ctx, client := context.Background(), tp.NewClient(api)
	pending, err := client.Start(ctx, server.Token(api))
	check(err)
	check(server.ApproveNext(ctx))
	check(client.Resume(ctx, pending))
	// Output:
	// started
	// approved
	// collected
}
