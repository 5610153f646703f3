package main

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/cmd/tp/internal/flowstore"
	"github.com/macfly-go/tp/cmd/tp/internal/revoked"
	"github.com/macfly-go/tp/cmd/tp/internal/service"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/gate/proxy"
	"github.com/macfly-go/tp/internal/guard"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	// verdictTime loses nothing by being long: the key never changes while the gate runs.
	verdictTime = 5 * time.Minute
	// finishTime is long since a request that is cut off has used up its approval, and is
	// within the 90 seconds that systemd gives a stop.
	finishTime = time.Minute
)

// run serves until ctx ends.
func (f *gateFlags) run(ctx context.Context) error {
	policy, err := f.policy.caveats()
	if err != nil {
		return err
	}
	j := &joint{location: f.location, thirdParty: f.thirdParty, policy: policy, maxShown: f.maxShown}
	j.proxy.Rules, j.proxy.Headers = f.rules, slices.Concat(proxy.Conditions, f.headers)
	j.proxy.Timeout, j.lifetime, j.maxBody = f.upstreamTimeout, f.lifetime, f.maxBody
	log := newLog()
	if err := f.readSecrets(j, log); err != nil {
		return err
	}
	j.proxy.Location, _ = origin.Parse(f.location) // check has passed both
	j.proxy.Upstream, _ = origin.Parse(f.upstream)
	if f.revokedFile != "" {
		if j.revocations, err = revoked.Open(f.revokedFile); err != nil {
			return badInput("-revoked-file: %w", err)
		}
	}
	listener, err := net.Listen("tcp", f.listen)
	if err != nil {
		return badInput("-listen: %w", err)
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
	j.ledger = ledger.Spender

	s := &service.Service{
		Location: f.location, Log: log, Handler: j.handler(), Streams: true, StopDelay: f.stopDelay, FinishTime: finishTime,
		HealthPath: "/.well-known/macfly/healthz", Ping: ledger.Ping,
		Route: func(r *http.Request) string { return safetext.Redact(r.URL.EscapedPath()) },
	}
	return s.Run(ctx, listener)
}

func (f *gateFlags) readSecrets(j *joint, log logrus.FieldLogger) (err error) {
	if j.rootKey, err = readKey(f.key); err != nil {
		return err
	}
	if j.sharedKey, err = readKey(f.sharedKey); err != nil {
		return err
	}
	if bytes.Equal(j.rootKey, j.sharedKey) {
		return badInput("the key and the shared key are the same, so whoever makes tokens could approve; make another with tp keygen")
	}
	j.proxy.Credential, err = followCredential(f.upstreamAuth, log)
	return err
}

// A joint joins a first party, a gate and a proxy.
type joint struct {
	location, thirdParty string
	rootKey, sharedKey   macaroon.EncryptionKey
	policy               []macaroon.Caveat
	maxShown             int
	maxBody              int64
	lifetime             time.Duration
	ledger               gate.Ledger
	revocations          tp.Revocations
	proxy                proxy.Proxy
}

func (j *joint) handler() http.Handler {
	notes := service.Notes("approval", "approved_by", logrus.ErrorKey)
	first := &tp.FirstParty{
		Location: j.location, Verifier: anyKeyID(macaroon.SigningKey(j.rootKey)), CacheFor: verdictTime, Revocations: j.revocations, Log: notes,
	}
	g := &gate.Gate{
		Location: j.location, ThirdParty: j.thirdParty, Key: j.sharedKey, Headers: j.proxy.Headers, MaxShown: j.maxShown,
		MaxBody: j.maxBody, Lifetime: j.lifetime, Ledger: j.ledger, Revocations: j.revocations, Log: notes,
		Caller: func(r *http.Request) (*caveats.Requester, error) { return requesterNamed(callerOf(r)), nil },
	}
	j.proxy.Hold, j.proxy.Caller, j.proxy.Note = g.Require(j.policy...), callerOf, service.Note
	forward := j.proxy.Handler()
	return first.Require(func(*http.Request) macaroon.Access { return clock{} })(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caller := callerOf(r)
		if caller == defaultKeyID || !isName(caller) {
			wire.WriteError(w, http.StatusForbidden, `the token names no caller; make one with "tp mint -key-id NAME"`)
			return
		}
		service.Note(r.Context(), "caller", caller)
		forward.ServeHTTP(w, r)
	}))
}

// callerOf returns the key ID of the token that granted, which a holder cannot change.
func callerOf(r *http.Request) string {
	keyID, _ := guard.KeyID(r.Context())
	return string(keyID)
}
