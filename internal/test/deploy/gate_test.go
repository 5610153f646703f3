package deploy_test

import (
	"context"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/tptest"
)

func TestTheLargestDefaultApprovalPasses(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		third := tptest.NewServer(tptest.Approves)
		defer third.Close()
		address := testdb.FreeAddress()
		listener := Must(net.Listen("tcp", address))
		p := startProxy(t, name, [2]string{address, address})
		g := &gate.Gate{
			Location: p.location, ThirdParty: third.URL, Key: third.TP.Key,
			Caller: func(*http.Request) (*caveats.Requester, error) {
				return &caveats.Requester{ID: "requester@example.com", Email: "requester@example.com"}, nil
			},
		}
		var sizes Recorder[int]
		held := g.Require(&caveats.Review{Emails: []string{"reviewer@example.com"}})(Respond(204, ""))
		server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if approval := r.Header.Get("Approval"); approval != "" && approval != "ask" {
				sizes.Add(len(approval))
			}
			if r.Method == "PUT" {
				held.ServeHTTP(w, r)
			}
		})}
		go func() { _ = server.Serve(listener) }()
		defer func() { Check(server.Shutdown(context.Background())) }()
		Eventually(t, "the proxy reaches the gate", func() bool { return p.call(t.Context(), "GET", p.location, "").status == 200 })

		client := &http.Client{Transport: gate.NewTransport(p.location, p.transport(), tp.WithHTTP(http.DefaultClient))}
		largest := 2500 - len("PUT /db"+"Body, 2000 bytes:\n")
		for size, want := range map[int]int{largest: 204, largest + 1: 413} {
			answer := Must(client.Do(Must(http.NewRequest("PUT", p.location+"/db", strings.NewReader(strings.Repeat("x", size))))))
			Check(answer.Body.Close())
			Equal(t, "status", answer.StatusCode, want)
		}
		if got := sizes.All(); len(got) != 1 || got[0] < 2*largest || got[0] > 8000 {
			t.Errorf("the Approval headers had %v bytes; want one, of under 8,000", got)
		}
	})
}
