package gate_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/tptest"
)

// The application's own: the third party's key, its authentication, and a handler.
var (
	sharedKey = macaroon.NewEncryptionKey()
	userOf    = func(*http.Request) (id, email string) { return "7", "dev@example.com" }
	dropTable = func(http.ResponseWriter, *http.Request) {}
)

func ExampleGate() {
	g := &gate.Gate{
		Location: "https://api.example.com", ThirdParty: "https://auth.example.com", Key: sharedKey,
		Wait: 25 * time.Second,
		Caller: func(r *http.Request) (*caveats.Requester, error) {
			id, email := userOf(r) // your own authentication
			return &caveats.Requester{ID: id, Email: email}, nil
		},
	}
	hold := g.Require(&caveats.Review{Groups: []string{"on-call"}})
	http.Handle("DELETE /db/{table}", hold(http.HandlerFunc(dropTable)))
}

func ExampleNewTransport() {
	show := tp.WithReviewURLCallback(func(_ context.Context, url string) { fmt.Println("Review at", url) })
	client := &http.Client{Transport: gate.NewTransport("https://api.example.com", nil, show)}

	ctx := tp.ContextWithReason(context.Background(), "Rebuild the test data")
	req, _ := http.NewRequestWithContext(ctx, "DELETE", "https://api.example.com/db/orders", nil)
	resp, err := client.Do(req) // waits for the reviewers
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(resp.Status)
}

// A test of a gated handler needs no browser.
func Example_test() {
	reviewers := tptest.NewServer(tptest.Waits)
	defer reviewers.Close()
	g := &gate.Gate{Location: "https://api.example.com", ThirdParty: reviewers.URL, Key: reviewers.TP.Key, Wait: time.Millisecond}

	g.Caller = func(*http.Request) (*caveats.Requester, error) { return &caveats.Requester{ID: "job"}, nil }
	api := g.Require(&caveats.Review{Groups: []string{"on-call"}})(http.HandlerFunc(dropTable))
	send := func() {
		w := httptest.NewRecorder()
		api.ServeHTTP(w, httptest.NewRequest("DELETE", "/db/orders", nil))
		fmt.Println(w.Code, "has a link:", w.Header().Get("Approval-Pending") != "")
	}

	send()
	_ = reviewers.ApproveNext(context.Background())
	send()
	send()
	_ = reviewers.RefuseNext(context.Background(), "not today")
	send()
	// Output:
	// 503 has a link: true
	// 200 has a link: false
	// 503 has a link: true
	// 403 has a link: false
}

// With no Wait, the client under test must get the approval itself.
func Example_testWithChallenge() {
	reviewers := tptest.NewServer(tptest.Waits)
	defer reviewers.Close()
	g := &gate.Gate{ThirdParty: reviewers.URL, Key: reviewers.TP.Key}

	g.Caller = func(*http.Request) (*caveats.Requester, error) { return &caveats.Requester{ID: "job"}, nil }
	api := httptest.NewUnstartedServer(g.Require(&caveats.Review{Groups: []string{"on-call"}})(http.HandlerFunc(dropTable)))
	g.Location = "http://" + api.Listener.Addr().String()
	api.Start()
	defer api.Close()
	go func() {
		_ = reviewers.ApproveNext(context.Background())
		_ = reviewers.RefuseNext(context.Background(), "not today")
	}()

	client := &http.Client{Transport: gate.NewTransport(g.Location, nil)}
	for range 2 {
		resp, err := client.Post(api.URL+"/db/orders", "", nil)
		if refusal, ok := errors.AsType[*tp.Error](err); ok {
			fmt.Println("denied:", refusal.Msg)
		} else if err == nil {
			fmt.Println(resp.Status)
		}
	}
	// Output:
	// 200 OK
	// denied: not today
}
