// Package certs serves TLS from a certificate and a key that may be replaced while
// the server runs.
package certs

import (
	"crypto/tls"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/cmd/tp/internal/watched"
)

const checkEvery = time.Second

// Config returns a server's configuration for -tls-cert-file and -tls-key-file, or nil
// if both are empty. Its errors name the flags, and never a path or what a file holds.
//
// A changed pair is used from the next handshake, within a second. While the files
// make no valid pair, as when only one has been replaced, the last good one is used.
func Config(certFile, keyFile string, log logrus.FieldLogger) (*tls.Config, error) {
	if certFile == "" && keyFile == "" {
		return nil, nil
	}
	if certFile == "" || keyFile == "" {
		return nil, errors.New("-tls-cert-file and -tls-key-file must be given together")
	}
	p := &pair{certFile: watch(certFile), keyFile: watch(keyFile), log: log}
	if err := p.load(); err != nil {
		return nil, err
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: p.certificate}, nil
}

func watch(path string) *watched.File[string] {
	return &watched.File[string]{Path: path, MaxAge: checkEvery, Parse: func(content []byte) (string, error) { return string(content), nil }}
}

type pair struct {
	certFile, keyFile *watched.File[string]
	log               logrus.FieldLogger

	mu              sync.Mutex
	current         *tls.Certificate
	certPEM, keyPEM string // what current was made from
	failing         bool
}

func (p *pair) certificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.current
	err := p.load()
	switch {
	case err != nil && !p.failing:
		p.log.WithError(err).Warn("the TLS files cannot be used, so the previous certificate is still served")
	case p.current != before:
		p.log.Info("the TLS certificate has changed")
	}
	p.failing = err != nil
	return p.current, nil
}

// load changes the current certificate only if the files have a new, valid pair.
func (p *pair) load() error {
	certPEM, err := p.certFile.Get()
	if err != nil {
		return fmt.Errorf("-tls-cert-file: %w", err)
	}
	keyPEM, err := p.keyFile.Get()
	if err != nil {
		return fmt.Errorf("-tls-key-file: %w", err)
	}
	if p.current != nil && certPEM == p.certPEM && keyPEM == p.keyPEM {
		return nil
	}
	certificate, err := tls.X509KeyPair([]byte(certPEM), []byte(keyPEM))
	if err != nil {
		return fmt.Errorf("-tls-cert-file and -tls-key-file must hold a certificate and its key, in PEM: %w", err)
	}
	p.current, p.certPEM, p.keyPEM = &certificate, certPEM, keyPEM
	return nil
}
