package wire_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func FuzzInitBody(f *testing.F) {
	fixed := make(macaroon.EncryptionKey, 32) // the same in each fuzzing process
	for _, body := range []string{InitBody(Caveat(fixed, Location)), "\ufeff{ \"Ticket\": \"-_\\/\\n\", \"a\": [] }", `{"ticket":"="}`} {
		f.Add(body)
	}
	server := &tp.TP{Location: Location, Key: fixed}
	f.Fuzz(func(t *testing.T, body string) {
		w := CallInit(server, body, func(w http.ResponseWriter, r *http.Request) { server.RespondDischarge(w, r) })
		if a := AnswerOf(w); (w.Code != 201 || a.Discharge == "") && (w.Code != 400 && w.Code != 413 || a.Error == "") {
			t.Errorf("got %d %s", w.Code, w.Body)
		}
	})
}

func FuzzPrefer(f *testing.F) {
	for _, prefer := range []string{"wait=3", `a="x,y"; b, Wait = "7" ;c`, "wait=18446744073709551616", "wait=-1"} {
		f.Add(prefer)
	}
	f.Fuzz(func(t *testing.T, prefer string) {
		Bubble(t, func(t *testing.T, _ *Network) {
			server, start := NewTP(), time.Now()
			_, _, secret := Insert(t, server.Store)
			Equal(t, "status", CallPoll(server, secret, "Prefer", prefer).Code, 202)
			if held := time.Since(start); held > 25*time.Second || held > 0 && !strings.Contains(strings.ToLower(prefer), "wait") {
				t.Errorf("held for %v", held)
			}
		})
	})
}
