package main

import (
	"net/http"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/testkit"
)

// routes lets anybody approve whatever the first release can.
func routes(third *tp.TP) http.Handler {
	page := &approval.Page{
		TP: third,
		Identify: func(*http.Request) (*approval.Visitor, error) {
			return &approval.Visitor{ID: "anybody", Access: testkit.Clock{}}, nil
		},
		Describe: func(*http.Request, *approval.Visitor) (string, error) { return "Anything.", nil },
		Caveats:  func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) { return nil, nil },
	}
	onInit := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { third.RespondUserInteractive(w, r) })
	return third.Handler(onInit, page)
}
