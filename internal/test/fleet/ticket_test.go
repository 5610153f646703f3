package fleet_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestTheLargestTicketThatAGateWrites(t *testing.T) {
	eachSharedDatabase(t, func(t *testing.T, db database) {
		b := new(board)
		first := startReplica(t, db, "", b.routes)
		second := startReplica(t, db, first.Location, b.routes)
		detail := strings.Repeat("1234567\n", 4<<10-1) + "THE END"
		f := startFetch(t, first.Location, byOncall(1), &caveats.Action{Summary: "write /", Detail: detail}, &caveats.Span{Seconds: 600})
		f.press(t, first.address, "requester", "ask")

		r := Must(http.NewRequest("GET", "http://"+second.address+f.page, nil))
		r.Header.Set("Person", "reviewer")
		resp := Must(http.DefaultClient.Do(r))
		Equal(t, "the page has all of the detail", strings.Contains(string(Must(io.ReadAll(resp.Body))), detail), true)
		Check(resp.Body.Close())
		f.press(t, second.address, "reviewer", "approve")
		Equal(t, "approvers", f.approvers(t), []string{"reviewer"})
	})
}
