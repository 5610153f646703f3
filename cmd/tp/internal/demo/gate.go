package demo

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
)

// TablePath is where Table is served, below the demo's location.
const TablePath = "/db/orders"

// Table returns a pretend table behind a gate, whose third party is the demo at location.
func Table(location string, key []byte) http.Handler {
	g := &gate.Gate{
		Location: location + "/db", ThirdParty: location, Key: key,
		Caller: func(*http.Request) (*caveats.Requester, error) { return &caveats.Requester{ID: "demo-job"}, nil },
	}
	return g.Require(&caveats.Review{Emails: []string{reviewer}})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, approvedBy := gate.Approval(r)
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = fmt.Fprintf(w, "It ran once, approved by %s.\n", strings.Join(approvedBy, ", "))
	}))
}
