package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/cmd/tp/internal/flowstore"
	"github.com/macfly-go/tp/cmd/tp/internal/revoked"
	"github.com/macfly-go/tp/cmd/tp/internal/service"
	"github.com/macfly-go/tp/gate/proxy"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/textfile"
)

// finishTime is how long requests have to end after a stop. One that is cut off has used up
// its approval, so this is long, though within the 90 seconds that systemd allows.
const finishTime = time.Minute

// run serves until ctx ends.
func (f *gateFlags) run(ctx context.Context) (err error) {
	log := newLog()
	if f.proxy.Conditions, err = f.policy.caveats(); err != nil {
		return err
	}
	if err := f.readFiles(log); err != nil {
		return err
	}
	listener, err := listen(f.listen, f.certFile, f.certKeyFile, log)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	storeURL, err := f.store.readLine()
	if err != nil {
		return err
	}
	ledger, err := flowstore.OpenLedger(ctx, storeURL, log)
	if err != nil {
		return unusable(fmt.Errorf("%s: %w", f.store.flag(), err))
	}
	defer ledger.Close()
	f.gate.Ledger = ledger.Spender
	if f.gate.Wait > 0 && storeURL != "" {
		if f.gate.KV, err = ledger.OpenKV(ctx); err != nil {
			return unusable(fmt.Errorf("%s: %w", f.store.flag(), err))
		}
	}

	f.proxy.Gate = &f.gate
	f.proxy.Report = func(r *http.Request, record proxy.Record) { service.Note(r.Context(), record.Fields(), record.Fault) }
	handler, err := f.proxy.Handler()
	if err != nil {
		return badInput("%w", err)
	}
	s := &service.Service{
		Location: f.gate.Location, Log: log, Handler: handler, Streams: true, StopDelay: f.stopDelay, FinishTime: finishTime,
		HealthPath: "/.well-known/macfly/healthz", Ping: ledger.Ping, OnStop: f.gate.Drain,
		Route: func(r *http.Request) string { return safetext.Redact(r.URL.EscapedPath()) },
	}
	return s.Run(ctx, listener)
}

// readFiles fills in the settings that come from files and the environment.
func (f *gateFlags) readFiles(log logrus.FieldLogger) error {
	err := cmp.Or(f.readKeys(), f.readRules())
	if err != nil {
		return err
	}
	if f.proxy.Credential, err = followCredential(f.upstreamAuth, log); err != nil {
		return err
	}
	if f.caFile != "" {
		if f.proxy.UpstreamTLS, err = trustOnly(f.caFile); err != nil {
			return badInput("-upstream-ca-file: %w", err)
		}
	}
	if f.revokedFile != "" {
		if f.gate.Revocations, err = revoked.Open(f.revokedFile); err != nil {
			return badInput("-revoked-file: %w", err)
		}
	}
	return nil
}

func (f *gateFlags) readRules() error {
	if f.rulesFile != "" {
		file, err := os.Open(f.rulesFile)
		if err == nil {
			defer func() { _ = file.Close() }()
			f.proxy.Rules, err = proxy.ReadRules(file)
		}
		if err != nil {
			return badInput("-rules-file: %w", withoutPath(err))
		}
	}
	for _, line := range f.ruleLines {
		if err := f.proxy.Rules.Add(line); err != nil {
			return badInput("%w", err)
		}
	}
	return nil
}

// trustOnly returns a client's configuration that trusts the authorities in a PEM file.
func trustOnly(file string) (*tls.Config, error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, fmt.Errorf("cannot read the file: %w", withoutPath(err))
	}
	text, err := textfile.Decode(data)
	roots := x509.NewCertPool()
	if err != nil || !roots.AppendCertsFromPEM([]byte(strings.Join(textfile.Lines(text), "\n"))) {
		return nil, errors.New(`the file has no certificate in PEM, which begins "-----BEGIN CERTIFICATE-----"`)
	}
	return &tls.Config{RootCAs: roots}, nil
}
