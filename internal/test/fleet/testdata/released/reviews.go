package main

import (
	"net/http"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
)

// routes is the second release's page, for whoever the header Person names.
func routes(third *tp.TP) http.Handler {
	page := &approval.Page{
		TP: third, Describe: approval.Describe, Caveats: approval.ValidFor(time.Hour), Attest: true,
		Identify: func(r *http.Request) (*approval.Visitor, error) {
			id := r.Header.Get("Person")
			return &approval.Visitor{ID: id, Name: id, Access: &caveats.Person{ID: id, Email: id + "@example.com", Groups: []string{"oncall"}}}, nil
		},
	}
	return page.Handler()
}
