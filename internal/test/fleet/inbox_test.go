package fleet_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

// read returns the page at that path on the replica at address.
func read(address, path, person string) string {
	r := Must(http.NewRequest("GET", "http://"+address+path, nil))
	r.Header.Set("Person", person)
	answer := Must(http.DefaultClient.Do(r))
	defer func() { Check(answer.Body.Close()) }()
	_, body, _ := strings.Cut(string(Must(io.ReadAll(answer.Body))), "</style>")
	return body
}

// rowOf returns the review's row in the inbox, or "".
func (f *fetch) rowOf(address, person string) string {
	_, row, _ := strings.Cut(read(address, "/", person), f.page)
	row, _, _ = strings.Cut(row, "</li>")
	return row
}

func TestTheInboxBesideTheThirdRelease(t *testing.T) {
	Long(t)
	program := buildReleased(t, thirdRelease, "reviews.go")
	eachSharedDatabase(t, func(t *testing.T, db database) {
		m := startMixed(t, db, program)
		m.route(m.released, m.released)
		either := []string{m.released, m.current}
		awaitRow := func(t *testing.T, f *fetch, text string) {
			t.Helper()
			Eventually(t, "the row says "+text, func() bool { return strings.Contains(f.rowOf(m.current, "bystander"), text) })
		}

		t.Run("any step of a review on either", func(t *testing.T) {
			for i := range 8 {
				f := startFetch(t, m.location, byOncall(2))
				f.press(t, either[i&1], "requester", "ask")
				f.press(t, either[i>>1&1], "first", "approve")
				f.press(t, either[i>>2], "second", "approve")
				Equal(t, "approvers", f.approvers(t), []string{"first", "second"})
				Has(t, read(m.current, f.page, "bystander"), "Request approved")
				awaitRow(t, f, "first (first@example.com), second (second@example.com)")
			}
		})

		t.Run("what the release decides no longer waits", func(t *testing.T) {
			for decision, shown := range map[string]string{"approve": ">Approved<", "deny": ">Denied<"} {
				f := startFetch(t, m.location, byOncall(1))
				f.press(t, m.current, "requester", "ask")
				awaitRow(t, f, " left<")
				f.press(t, m.released, "first", decision)
				<-f.done
				Has(t, f.rowOf(m.current, "bystander"), shown, "first@example.com")
			}
		})

		t.Run("what it decided unseen is said to be unknown", func(t *testing.T) {
			f := startFetch(t, m.location, byOncall(1))
			f.press(t, m.current, "requester", "ask")
			awaitRow(t, f, " left<")
			f.press(t, m.released, "first", "approve")
			Equal(t, "approvers", f.approvers(t), []string{"first"})
			db.expireFlows() // as happens a minute after the client has collected
			page := read(m.current, f.page, "bystander")
			Has(t, page, "How it ended is not on record")
			Lacks(t, page+f.rowOf(m.current, "bystander"), "apsed", "ran out", "nothing was granted", " left<")
		})
	})
}
