package fleet_test

import (
	"encoding/base64"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/tptest"
)

func TestAnApprovalOutlivesAnUpgrade(t *testing.T) {
	Long(t)
	const gated = "internal/test/fleet/testdata/gated"
	released := checkOut(t, thirdRelease)
	NoError(t, os.CopyFS(released+"/gated", os.DirFS("testdata/gated")))
	oldLibrary, oldCommand := buildIn(t, released, "./gated"), buildIn(t, released, "./cmd/tp")
	newLibrary, newCommand := Build(t, gated), Build(t, "cmd/tp")
	eachSharedDatabase(t, func(t *testing.T, db database) {
		t.Run("library", func(t *testing.T) { testUpgrade(t, db, oldLibrary, newLibrary) })
		t.Run("tp gate", func(t *testing.T) { testUpgrade(t, db, oldCommand, newCommand) })
		t.Run("tp gate, which now waits", func(t *testing.T) { testUpgrade(t, db, oldCommand, newCommand, "-wait", "1s") })
	})
}

func testUpgrade(t *testing.T, db database, oldProgram, newProgram string, newFlags ...string) {
	var ran Recorder[string]
	upstream := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		ran.Add(r.URL.Path + " " + string(Must(io.ReadAll(r.Body))))
	}))
	defer upstream.Close()
	third := tptest.NewServer(tptest.Approves)
	defer third.Close()

	address, encode := testdb.FreeAddress(), base64.StdEncoding.EncodeToString
	start := func(program string, flags ...string) (stop func()) {
		cmd := exec.Command(program, append([]string{
			"gate", "-listen", address, "-location", FirstParty, "-upstream", upstream.URL, "-key-env", "ROOT", "-store-env", "STORE",
			"-third-party", third.URL, "-shared-key-env", "SHARED", "-approver", "reviewer@example.com",
		}, flags...)...)
		cmd.Env = []string{
			"ROOT=" + encode(SigningKey), "SHARED=" + encode(third.TP.Key), "STORE=" + db.url,
			"LISTEN=" + address, "UPSTREAM=" + upstream.URL, "THIRD_PARTY=" + third.URL,
		}
		cmd.Stderr = t.Output()
		NoError(t, cmd.Start())
		stop = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
		t.Cleanup(stop)
		Eventually(t, "the gate listens", func() bool {
			conn, err := net.Dial("tcp", address)
			return err == nil && conn.Close() == nil
		})
		return stop
	}

	const body = `{"drop":true,"tables":["orders"]}`
	token := Header(Must(Must(macaroon.New([]byte("job"), FirstParty, SigningKey)).String()))
	send := func(path, approval string, wantStatus int) (challenge string) {
		t.Helper()
		r := Must(http.NewRequest("PUT", "http://"+address+path+"?force=1", strings.NewReader(body)))
		r.Close, r.Header = true, http.Header{"Authorization": {token}, "Content-Type": {"application/json"}, "If-Match": {`"v1"`}}
		if approval != "" {
			r.Header.Set("Approval", approval)
		}
		resp := Must(http.DefaultClient.Do(r))
		defer func() { _ = resp.Body.Close() }()
		var answer struct {
			Token string `json:"approval_token"`
			Error string
		}
		_ = json.NewDecoder(resp.Body).Decode(&answer) // the upstream's is empty
		Equal(t, "status of "+path+" "+answer.Error, resp.StatusCode, wantStatus)
		return answer.Token
	}
	approve := func(challenge string) string {
		return Must(tp.NewClient(FirstParty).FetchDischargeTokens(t.Context(), challenge))
	}

	stop := start(oldProgram)
	asked := send("/asked", "", http.StatusForbidden)
	approved := approve(send("/approved", "", http.StatusForbidden))
	spent := approve(send("/spent", "", http.StatusForbidden))
	send("/spent", spent, http.StatusOK)
	stop()

	start(newProgram, newFlags...)
	asked = approve(asked)
	send("/other", approved, http.StatusForbidden)
	for _, status := range []int{http.StatusOK, http.StatusConflict} {
		send("/asked", asked, status)
		send("/approved", approved, status)
		send("/spent", spent, http.StatusConflict)
	}
	Equal(t, "what ran", ran.All(), []string{"/spent " + body, "/asked " + body, "/approved " + body})
}
