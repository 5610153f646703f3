package certs_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp/cmd/tp/internal/certs"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func newPair(name string) (cert, key string) {
	public, private, err := ed25519.GenerateKey(nil)
	Check(err)
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour)}
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return encode("CERTIFICATE", Must(x509.CreateCertificate(rand.Reader, template, template, public, private))),
		encode("PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(private)))
}

// handshake succeeds if the server proves that it has the certificate.
func handshake(config *tls.Config, name, cert string) error {
	client, server := net.Pipe()
	defer func() { _ = client.Close() }()
	Check(client.SetDeadline(time.Now().Add(time.Minute)))
	go func() { _ = tls.Server(server, config).Handshake() }()
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(cert))
	return tls.Client(client, &tls.Config{ServerName: name, RootCAs: roots}).Handshake()
}

func write(path, text string) string {
	Check(os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestPairIsReplacedWithoutAGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		oldCert, oldKey := newPair("old.test")
		newCert, newKey := newPair("new.test")
		certFile, keyFile := write(filepath.Join(t.TempDir(), "cert"), oldCert), write(filepath.Join(t.TempDir(), "key"), oldKey)
		log, logged := CaptureLog()
		config := Must(certs.Config(certFile, keyFile, log))
		for _, change := range []func(){
			func() {},
			func() { write(certFile, newCert) },
			func() { Check(os.Remove(keyFile)) },
			func() { write(keyFile, newKey[:60]) },
		} {
			change()
			time.Sleep(time.Second)
			NoError(t, handshake(config, "old.test", oldCert))
		}
		write(keyFile, newKey)
		time.Sleep(time.Second)
		NoError(t, handshake(config, "new.test", newCert))
		Equal(t, "warnings", strings.Count(logged.String(), "previous certificate"), 1)
		Equal(t, "changes", strings.Count(logged.String(), "has changed"), 1)
	})
}

func TestBadFilesAreRefusedAtTheStart(t *testing.T) {
	cert, key := newPair("a.test")
	_, otherKey := newPair("b.test")
	file := func(text string) string { return write(filepath.Join(t.TempDir(), "file"), text) }
	for _, c := range []struct{ cert, key, says string }{
		{file(cert), "", "together"},
		{"", file(key), "together"},
		{file(cert), key, "-tls-key-file: cannot read"},
		{t.TempDir(), file(key), "-tls-cert-file: it must be a plain file"},
		{file(key), file(cert), "switched"},
		{file(cert), file(otherKey), "does not match"},
		{file(""), file(""), "PEM"},
	} {
		_, err := certs.Config(c.cert, c.key, nil)
		ErrorHas(t, err, c.says)
		Lacks(t, err.Error(), key[30:60])
	}
	Equal(t, "with neither file", Must(certs.Config("", "", nil)), nil)
	both := file(key + strings.ReplaceAll(cert, "\n", "\r\n"))
	NoError(t, handshake(Must(certs.Config(both, both, nil)), "a.test", cert))
}
