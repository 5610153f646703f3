package demo

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
)

// TablePath is where Table is served, below the demo's location.
const TablePath = "/db/orders"

// tableWait is within the time that tp serve gives any request.
const tableWait = 30 * time.Second

// Table returns a pretend table behind a gate that waits. Its third party is the demo at
// location. Every wait ends when ctx does, so that the demo can stop at once.
func Table(ctx context.Context, location string, key []byte) http.Handler {
	g := &gate.Gate{
		Location: location + "/db", ThirdParty: location, Key: key, Wait: tableWait,
		Caller: func(*http.Request) (*caveats.Requester, error) { return &caveats.Requester{ID: "demo-job"}, nil },
	}
	context.AfterFunc(ctx, g.Drain)
	return g.Require(&caveats.Review{Emails: []string{reviewer}})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, approvedBy := gate.Approval(r)
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = fmt.Fprintf(w, "It ran once, approved by %s.\n", strings.Join(approvedBy, ", "))
	}))
}
