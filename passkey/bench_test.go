package passkey_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// BenchmarkRoster has tp serve -remember answer a signed-in page and an anonymous 404,
// with a small roster and a large one.
func BenchmarkRoster(b *testing.B) {
	program, s, d := Build(b, "cmd/tp"), newSite(b), newDevice()
	lines := []string{s.lineOf(reviewer, d)}
	for i := 1; i < 10_000; i++ {
		_, key, err := ed25519.GenerateKey(nil)
		NoError(b, err)
		lines = append(lines, s.lineOf(fmt.Sprintf("person%d@example.com", i), deviceWith(key))+" staff,on-call")
	}
	dir, sizes := b.TempDir(), []int{10, 10_000}
	for _, size := range sizes {
		NoError(b, os.WriteFile(filepath.Join(dir, fmt.Sprint(size)), []byte(strings.Join(lines[:size], "\n")), 0o600))
	}
	time.Sleep(3 * time.Second) // a file that has only just changed is still compared
	for _, size := range sizes {
		address := testdb.FreeAddress()
		cmd := exec.Command(program, "serve", "-listen", address, "-location", home, "-key-env", "KEY",
			"-people-file", filepath.Join(dir, fmt.Sprint(size)), "-remember", "1h")
		cmd.Env = []string{"KEY=" + base64.StdEncoding.EncodeToString(Key)}
		NoError(b, cmd.Start())
		b.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
		s.remote = &httputil.ReverseProxy{
			Rewrite:      func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: "http", Host: address}) },
			ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
		}
		Eventually(b, "it serves", func() bool { return Call(s.remote, "GET", "/healthz", "").Code == http.StatusOK })
		visitor := s.browser()
		visitor.signIn(d)
		started := Call(s.remote, "POST", tp.InitPath, InitBody(Caveat(Key, home)), "Content-Type", "application/json")
		link := response{started}.find(`"user_url":"([^"]+)`)
		Has(b, visitor.send("GET", link, "").text(), reviewer)
		b.Run(fmt.Sprint("Page/", size), func(b *testing.B) {
			for b.Loop() {
				Equal(b, "status", visitor.send("GET", link, "").Code, http.StatusOK)
			}
		})
		b.Run(fmt.Sprint("NotFound/", size), func(b *testing.B) {
			for b.Loop() {
				Equal(b, "status", Call(s.remote, "GET", "/nothing", "").Code, http.StatusNotFound)
			}
		})
	}
}
