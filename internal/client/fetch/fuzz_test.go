package fetch_test

import (
	"bytes"
	"errors"
	"net/http"
	"net/url"
	"os"
	"testing"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func FuzzPendingState(f *testing.F) {
	caveat := Caveat(Key, Location)
	f.Add(Must(os.ReadFile("../../../testdata/pending-v1.json")))
	f.Add(Must(os.ReadFile("../../../testdata/pending-v1-optional.json")))
	f.Add(Must(Must(CannedClient(func(*http.Request) (int, string, http.Header) {
		return 201, `{"discharge":"` + Discharge(Key, caveat) + `"}`, nil
	}).Start(f.Context(), Token(caveat))).MarshalJSON()))
	client := CannedClient(func(*http.Request) (int, string, http.Header) { return 202, "", nil })
	f.Fuzz(func(t *testing.T, data []byte) {
		var p tp.Pending
		if err := p.UnmarshalJSON(data); err != nil {
			ExpectNoControl(t, err.Error())
			return
		}
		written, err := p.MarshalJSON()
		NoError(t, err)
		if string(written) == "null" {
			return
		}
		again := carry(t, &p)
		Equal(t, "header", again.Header(), p.Header())
		Equal(t, "a stable form", bytes.Equal(Must(carry(t, again).MarshalJSON()), Must(again.MarshalJSON())), true)
		if page, ok := p.UserURL("https://app.example.test/?a&b"); ok {
			ExpectNoControl(t, page)
			u, err := url.Parse(page)
			NoError(t, err)
			Equal(t, "an http page in "+string(written), u.Scheme == "http" || u.Scheme == "https", true)
		}
		if err := client.Poll(t.Context(), &p); errors.As(err, new(*tp.Error)) {
			t.Errorf("a refusal that nobody made: %v", err)
		}
	})
}
