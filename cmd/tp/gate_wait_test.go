//go:build unix

package main_test

import (
	"context"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/tptest"
)

func TestAStopEndsAWaitAndTheReviewOutlivesIt(t *testing.T) {
	t.Parallel()
	p, third := newPost(t), tptest.NewServer(tptest.Waits)
	t.Cleanup(third.Close)
	p.env = append(p.env, "STORE=redis://"+testdb.Redis(t).Addr, "THIRD="+base64.StdEncoding.EncodeToString(third.TP.Key))
	flags := []string{"-wait", "10m", "-store-env", "STORE", "-third-party", third.URL, "-shared-key-env", "THIRD"}
	asked := make(chan struct{}, 10)
	third.TP.OnEvent = func(context.Context, tp.Event) { asked <- struct{}{} }

	gate := p.start(flags...)
	var caller sync.WaitGroup
	caller.Go(func() { gate.expect("DELETE", "/db", "", 503, "has not run", "send the same request again") })
	<-asked
	gate.signal(syscall.SIGTERM)
	caller.Wait()
	gate.ends(success)
	Lacks(t, gate.stderr.String(), `"level":"error"`, third.URL)

	NoError(t, third.ApproveNext(t.Context()))
	p.start(flags...).expect("DELETE", "/db", "", 200, "it ran")
}

func TestTLSOnBothSidesOfAGate(t *testing.T) {
	t.Parallel()
	p := newPost(t)
	secure := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Got", r.Host+" "+r.Header.Get("X-Api-Key"))
	}))
	t.Cleanup(secure.Close)
	write := func(name, kind string, der []byte) {
		Check(os.WriteFile(filepath.Join(p.dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
	}
	write("cert.pem", "CERTIFICATE", secure.Certificate().Raw)
	write("key.pem", "PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(secure.TLS.Certificates[0].PrivateKey)))
	p.url, p.env = secure.URL, append(p.env, "AUTH=hunter2")
	gate := p.start("-tls-cert-file", "cert.pem", "-tls-key-file", "key.pem", "-upstream-ca-file", "cert.pem",
		"-upstream-auth-env", "AUTH", "-upstream-auth-header", "X-Api-Key", "-keep-host")

	request := Must(http.NewRequest("GET", "https://"+gate.address+"/db", nil))
	request.SetBasicAuth("job", p.token)
	answer := Must(secure.Client().Do(request))
	Check(answer.Body.Close())
	Equal(t, "what the upstream got", answer.Header.Get("Got"), gate.address+" hunter2")
}
