// Gate holds a DELETE until a colleague approves exactly that, and runs it once. The
// colleague is played by package tptest; "tp serve -demo" lets you play them yourself.
package main

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/tptest"
)

func main() {
	reviewers := tptest.NewServer(tptest.Approves) // stands in for tp serve, and for a colleague
	mux := http.NewServeMux()
	api := httptest.NewServer(mux)

	// The API holds each DELETE until someone on call approves it.
	g := &gate.Gate{
		Location: api.URL, ThirdParty: reviewers.URL, Key: reviewers.TP.Key,
		Wait: time.Minute,
		Caller: func(*http.Request) (*caveats.Requester, error) {
			return &caveats.Requester{ID: "nightly-job"}, nil // from your own authentication
		},
	}
	hold := g.Require(&caveats.Review{Groups: []string{"on-call"}})
	mux.Handle("DELETE /db/{table}", hold(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, approvedBy := gate.Approval(r)
		fmt.Println("dropping", r.PathValue("table"), "as approved by", approvedBy)
	})))

	// Any HTTP client will do. The call returns once the request is approved and has run.
	client := &http.Client{}
	req, _ := http.NewRequest("DELETE", api.URL+"/db/orders", nil)
	resp, err := client.Do(req)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(resp.Status)
}
