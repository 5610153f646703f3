package proof_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/web"
	"github.com/macfly-go/tp/internal/web/proof"
	"github.com/macfly-go/tp/internal/web/seal"
)

const page = "https://auth.example.test/approve/ONE"

var zeroKey = make([]byte, 32)

func proofs(owner string) *proof.Cookies {
	return Must(proof.New(owner, web.Jar{Secure: true}, zeroKey))
}

func give(owner, page string) (name, value string) {
	w := httptest.NewRecorder()
	Check(proofs(owner).Set(w, page, "dev", time.Now().Add(time.Hour))) // by a clock that is ahead
	return w.Result().Cookies()[0].Name, w.Result().Cookies()[0].Value
}

func holder(page, cookie string) string {
	who, _ := proofs("owner").Holder(&http.Request{Header: http.Header{"Cookie": {cookie}}}, page)
	return who
}

func TestAProofIsForOneFlowAndFiveMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		name, value := give("owner", page+"?return_to=https://app.example.test")
		Equal(t, "for its page", holder(page, name+"="+value), "dev")
		for _, other := range []string{page + "2", page + "?s=2"} {
			otherName, _ := give("owner", other)
			Equal(t, "renamed for another", holder(other, otherName+"="+value), "")
		}
		_, foreign := give("another owner", page)
		Equal(t, "another owner's", holder(page, name+"="+foreign), "")
		time.Sleep(5*time.Minute - time.Millisecond)
		Equal(t, "in its last moment", holder(page, name+"="+value), "dev")
		time.Sleep(time.Millisecond)
		Equal(t, "afterwards", holder(page, name+"="+value), "")
	})
}

// The file was sealed with a key of zeros, at the start of testing/synctest's clock.
func TestVersion1(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cookie := strings.TrimSpace(string(Must(os.ReadFile("testdata/proof-v1.txt"))))
		Equal(t, "holder", holder(page, cookie), "dev")

		name, value, _ := strings.Cut(cookie, "=")
		box, contents := Must(seal.New("tp proof owner", zeroKey)), map[string]any{}
		NoError(t, box.Open(value, &contents))
		contents["v"] = 2
		Equal(t, "holder of version 2", holder(page, name+"="+Must(box.Seal(contents))), "")
	})
}
