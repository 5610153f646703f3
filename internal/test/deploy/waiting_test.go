package deploy_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/tptest"
)

const gateSection = "## Put a proxy in front of a gate"

// A gateSite is the manual's proxy in front of two replicas of tp gate -wait.
type gateSite struct {
	*proxy
	addresses [2]string
	gates     [2]*testdb.Server
	third     *tptest.Server
	token     string
	arrived   Recorder[string] // at the upstream: method, target and the body's size
}

func startGates(t *testing.T, program, name, wait string, edits ...string) *gateSite {
	s := &gateSite{addresses: [2]string{testdb.FreeAddress(), testdb.FreeAddress()}, third: tptest.NewServer(tptest.Waits)}
	t.Cleanup(s.third.Close)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.arrived.Add(fmt.Sprint(r.Method, " ", r.RequestURI, " ", Must(io.Copy(io.Discard, r.Body))))
		_, _ = io.WriteString(w, r.Header.Get("Dry_run"))
		if r.URL.Path == "/passed/slow" {
			<-r.Context().Done()
		}
	}))
	t.Cleanup(upstream.Close)
	s.proxy = startProxyOf(t, gateSection, name, append(edits, "127.0.0.1:8091", s.addresses[0], "127.0.0.1:8092", s.addresses[1])...)
	s.token = Header(Must(Must(macaroon.New([]byte("job"), s.location, SigningKey)).String()))

	dir, encode := testdb.Folder(t), base64.StdEncoding.EncodeToString
	NoError(t, os.WriteFile(dir+"/tp", Must(os.ReadFile(program)), 0o755)) // where a user other than root can run it
	for file, text := range map[string]string{"root": encode(SigningKey), "shared": encode(s.third.TP.Key), "store": "redis://" + testdb.Redis(t).Addr} {
		NoError(t, os.WriteFile(dir+"/"+file, []byte(text), 0o644))
	}
	for i, address := range s.addresses {
		s.gates[i] = testdb.Run(t, int(netip.MustParseAddrPort(address).Port()), dir, dir+"/tp", "gate", "-listen", address, "-location", s.location,
			"-upstream", upstream.URL, "-key-file", "root", "-shared-key-file", "shared", "-store-file", "store",
			"-third-party", s.third.URL, "-approver", "reviewer@example.com", "-wait", wait, "-pass", "PUT /passed", "-pass", "DELETE /passed")
	}
	time.Sleep(time.Second) // for HAProxy's health checks
	Eventually(t, "the proxy reaches a gate", func() bool { return s.send(t.Context(), "GET", "/", "").status == 200 })
	return s
}

func (s *gateSite) send(ctx context.Context, method, target, body string, headers ...string) answer {
	return s.call(ctx, method, s.location+target, body, append(headers, "Authorization", s.token)...)
}

func (s *gateSite) count(request string) int {
	return len(slices.DeleteFunc(s.arrived.All(), func(got string) bool { return got != request }))
}

func TestAGateBehindAProxy(t *testing.T) {
	Long(t)
	program := Build(t, "cmd/tp")
	eachProxy(t, func(t *testing.T, name string) {
		// The manual's timeout outlasts its wait and the upstream's five minutes. It is scaled down here.
		timeout := Documented(manual, "(?s)"+gateSection+".*?```"+name+`\n.*?(?:proxy_read_timeout|timeout server) (\w+)`)
		wait := Documented(manual, "(?s)"+gateSection+`.*?-wait (\w+)`)
		Equal(t, "the timeout is long enough", Must(time.ParseDuration(timeout)) > Must(time.ParseDuration(wait))+5*time.Minute, true)
		edits := []string{" " + timeout, " 9s"}
		if name == "haproxy" {
			edits = append(edits, "timeout client 1m", "timeout client 2s")
		}
		s, ctx := startGates(t, program, name, "4s", edits...), t.Context()

		t.Run("a request passes whole", func(t *testing.T) {
			a := s.send(ctx, "PUT", "/passed/a?key=hunter2", strings.Repeat("x", 3<<20), "Dry_run", "yes")
			Equal(t, "status, and the header with an underscore", fmt.Sprint(a.status, a.body), "200yes")
			Equal(t, "arrivals", s.count("PUT /passed/a?key=hunter2 3145728"), 1)
		})
		t.Run("a wait ends with the gate's answer, and a repeat runs", func(t *testing.T) {
			a := s.send(ctx, "DELETE", "/waited", "")
			Equal(t, "status", a.status, 503)
			Has(t, a.header.Get("Approval-Pending"), s.third.URL)
			NoError(t, s.third.ApproveNext(ctx))
			Equal(t, "status of the repeat", s.send(ctx, "DELETE", "/waited", "").status, 200)
			Equal(t, "arrivals", s.count("DELETE /waited 0"), 1)
		})
		t.Run("nothing runs for a caller who has left", func(t *testing.T) {
			impatient, cancel := context.WithTimeout(ctx, 1500*time.Millisecond)
			defer cancel()
			Equal(t, "status", s.send(impatient, "PUT", "/left", "body").status, 0)
			time.Sleep(500 * time.Millisecond)
			NoError(t, s.third.ApproveNext(ctx))
			time.Sleep(time.Second)
			Equal(t, "arrivals", s.count("PUT /left 4"), 0)
			Equal(t, "status of the repeat", s.send(ctx, "PUT", "/left", "body").status, 200)
		})
		t.Run("a restart fails no request", func(t *testing.T) {
			s.takeOut(s.addresses[0])
			stopped := make(chan struct{})
			go func() { s.gates[0].Crash(); close(stopped) }() // by SIGTERM
			for after := 0; after < 4; time.Sleep(50 * time.Millisecond) {
				Equal(t, "status", s.send(ctx, "GET", "/", "").status, 200)
				select {
				case <-stopped:
					after++
				default:
				}
			}
			s.gates[0].Start()
			s.putBack(s.addresses[0])
		})
		t.Run("a request that timed out is not repeated", func(t *testing.T) {
			Equal(t, "status", s.send(ctx, "DELETE", "/passed/slow", "").status, 504)
			Equal(t, "arrivals", s.count("DELETE /passed/slow 0"), 1)
		})
		logs := s.logs()
		Has(t, logs, "/waited")
		Lacks(t, logs, "hunter2", s.token)
	})
}
