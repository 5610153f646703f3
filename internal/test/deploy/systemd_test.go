package deploy_test

import (
	"encoding/base64"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/macfly-go/tp/internal/test/testdb"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestSystemdUnit(t *testing.T) {
	Long(t)
	analyze := testdb.Program(t, "systemd-analyze", "systemd")
	// Only the program's path differs from the page's, since it must exist.
	unit := strings.Replace(Documented(manual, "(?s)```systemd\n(.*?)```"), "/usr/local/bin/tp", Build(t, "cmd/tp"), 1)

	t.Run("systemd accepts it", func(t *testing.T) {
		file := filepath.Join(t.TempDir(), "tp@.service")
		NoError(t, os.WriteFile(file, []byte(unit), 0o644))
		output, err := exec.Command(analyze, "verify", file).CombinedOutput()
		if err != nil || strings.Contains(string(output), "tp@") { // a line that it ignores is only a warning
			t.Errorf("%v:\n%s", err, output)
		}
	})

	t.Run("its command serves, given its credentials", func(t *testing.T) {
		credentials, idp, port := t.TempDir(), testidp.Start(t), strconv.Itoa(testdb.FreePort())
		secrets := map[string]string{
			"shared": base64.StdEncoding.EncodeToString(Key), "store": "redis://" + testdb.Redis(t).Addr, "client-secret": testidp.ClientSecret,
		}
		for _, loaded := range regexp.MustCompile(`LoadCredential=(.*?):`).FindAllStringSubmatch(unit, -1) {
			NoError(t, os.WriteFile(filepath.Join(credentials, loaded[1]), []byte(secrets[loaded[1]]), 0o400))
		}
		line := regexp.MustCompile(`ExecStart=(.*)`).FindStringSubmatch(strings.ReplaceAll(unit, "\\\n", " "))[1]
		args := strings.Fields(line)
		fill := strings.NewReplacer("%i", port, "%d", credentials, "https://id.example.com", idp.Issuer)
		for i := range args {
			args[i] = fill.Replace(args[i])
		}
		cmd := exec.CommandContext(t.Context(), args[0], append(args[1:], "-client-id", testidp.ClientID)...)
		cmd.Stderr = t.Output()
		NoError(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Wait() }) // the test's end kills it
		Eventually(t, "it is healthy", func() bool {
			answer, err := http.Get("http://" + net.JoinHostPort("127.0.0.1", port) + "/healthz")
			return err == nil && answer.Body.Close() == nil && answer.StatusCode == http.StatusOK
		})
	})
}
