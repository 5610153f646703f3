// Package deploy_test runs the configurations of docs/deploy.md.
package deploy_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const manual = "../../../docs/deploy.md"

// A proxy is a private instance of the program of that name, on loopback.
type proxy struct {
	*testdb.Server
	t                 *testing.T
	name, dir, config string
	location          string
	roots             *x509.CertPool
}

func eachProxy(t *testing.T, test func(t *testing.T, name string)) {
	Long(t)
	t.Parallel()
	for _, name := range []string{"nginx", "haproxy"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, name)
		})
	}
}

// nginxMain stands for the nginx.conf that has the manual's limits, and includes its file.
const nginxMain = `daemon off; pid nginx.pid; error_log stderr;
%s
http {
client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
access_log off;
%s
}`

// startProxy runs the manual's configuration for two replicas of a third party.
func startProxy(t *testing.T, name string, replicas [2]string, edits ...string) *proxy {
	return startProxyOf(t, "", name, append(edits, "127.0.0.1:8081", replicas[0], "127.0.0.1:8082", replicas[1])...)
}

// startProxyOf runs the first configuration after a heading of the manual, with this
// test's address and files, and with the further edits: pairs of old and new text.
func startProxyOf(t *testing.T, heading, name string, edits ...string) *proxy {
	program, port := testdb.Program(t, name, name), testdb.FreePort()
	address := fmt.Sprint("127.0.0.1:", port)
	p := &proxy{t: t, name: name, dir: testdb.Folder(t), location: "https://" + address}
	p.config = Documented(manual, "(?s)"+heading+".*?```"+name+"\n(.*?)```")
	edits = append(edits, "/etc/tp", p.dir)
	args := []string{"-db", "-f", "proxy.conf"}
	if name == "nginx" {
		p.config = fmt.Sprintf(nginxMain, Documented(manual, "(?s)```nginx\n(worker_.*?)```"), p.config)
		edits = append(edits, "listen 443", "listen "+address, "/var/log/nginx", p.dir)
		args = []string{"-p", p.dir, "-e", "stderr", "-c", "proxy.conf"}
	} else {
		edits = append(edits, "bind :443", "bind "+address)
	}
	p.edit(edits...)
	p.writeCertificate()
	p.Server = testdb.Run(t, port, p.dir, program, args...)
	return p
}

func (p *proxy) edit(pairs ...string) {
	for i := 0; i < len(pairs); i += 2 {
		if !strings.Contains(p.config, pairs[i]) {
			p.t.Fatalf("the %s configuration lacks %q", p.name, pairs[i])
		}
	}
	p.config = strings.NewReplacer(pairs...).Replace(p.config)
	NoError(p.t, os.WriteFile(filepath.Join(p.dir, "proxy.conf"), []byte(p.config), 0o644))
}

// writeCertificate borrows httptest's, which is for 127.0.0.1.
func (p *proxy) writeCertificate() {
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	p.roots = x509.NewCertPool()
	p.roots.AddCert(lender.Certificate())
	key := Must(x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey))
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	NoError(p.t, os.WriteFile(filepath.Join(p.dir, "tls.pem"), text, 0o644))
}

// transport returns one with connections of its own, as a separate program has.
func (p *proxy) transport() *http.Transport {
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: p.roots}}
	p.t.Cleanup(transport.CloseIdleConnections)
	return transport
}

// takeOut and putBack are the manual's steps before and after a restart.
func (p *proxy) takeOut(replica string) {
	if p.name == "nginx" {
		p.edit(replica+" ", replica+" down ")
		p.Reload()
		time.Sleep(time.Second)
	}
}

func (p *proxy) putBack(replica string) {
	if p.name == "nginx" {
		p.edit(replica+" down ", replica+" ")
		p.Reload()
	}
	time.Sleep(time.Second)
}

// logs ends the proxy, and returns all that it logged.
func (p *proxy) logs() string {
	text := p.Output()
	for _, file := range Must(filepath.Glob(filepath.Join(p.dir, "*.log"))) {
		text += string(Must(os.ReadFile(file)))
	}
	return text
}
