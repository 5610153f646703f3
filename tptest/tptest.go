// Package tptest runs a third party for tests, in the manner of
// [net/http/httptest].
package tptest

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/policy"
	"github.com/macfly-go/tp/internal/server/route"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/internal/wire"
)

// A Behavior is how a [Server] answers each request for a discharge.
type Behavior int

// The behaviors.
const (
	Approves     Behavior = iota // at once
	Refuses                      // at once, with a 403
	Waits                        // has the client poll until ApproveNext or RefuseNext
	AsksForVisit                 // approves when its page is visited, then follows return_to
)

const (
	keyID    = "tptest"
	maxFlows = 10_000
)

// A Server is a third party on a loopback address. It also stands in for a first
// party's signing key, to make and verify tokens. Set its fields before the first
// request.
//
// It can be a gate's third party, with URL and TP.Key. It then stands in for whoever
// the gate's conditions say must approve, under the ID "tptest". It does not check that
// anybody real could. If it [Waits], each of the gate's reviews has a link, and a
// [Server.Visit] there approves it.
type Server struct {
	// URL is its location.
	URL string

	// TP is the third party itself: for its Key, or to set OnEvent, Log or
	// ReturnToOrigins.
	TP *tp.TP

	// DischargeLifetime is how long each discharge lasts, rounded up to a whole second of
	// the clock. Zero means an hour.
	DischargeLifetime time.Duration

	// Access clears the caveats of tickets that a test seals itself, with TP.Key.
	// Unless it is set, it gives only the time.
	Access macaroon.Access

	behavior   Behavior
	http       *httptest.Server
	signingKey macaroon.SigningKey
	waiting    chan waitingFlow
}

type waitingFlow struct {
	pollSecret string
	gate       *gateGrant
}

// NewServer starts a third party. The caller should close it when done.
func NewServer(behavior Behavior) *Server {
	store, err := tp.NewMemoryStore(tp.PrefixMunger("/visit/"), maxFlows)
	must(err)
	s := &Server{
		TP:         &tp.TP{Key: macaroon.NewEncryptionKey(), Store: store},
		Access:     token.TimeOnly{},
		behavior:   behavior,
		signingKey: macaroon.NewSigningKey(),
		waiting:    make(chan waitingFlow, maxFlows),
	}
	s.http = httptest.NewUnstartedServer(s.TP.Handler(http.HandlerFunc(s.serveInit), http.HandlerFunc(s.servePage)))
	s.URL = "http://" + s.http.Listener.Addr().String()
	s.TP.Location = s.URL
	s.http.Start()
	return s
}

// Close releases held polls and stops the server.
func (s *Server) Close() {
	s.TP.Drain()
	s.http.Close()
}

// Token returns a header with a new token of the first party, which has the
// caveats and needs a discharge from s. It panics if they cannot be added.
func (s *Server) Token(firstPartyLocation string, caveats ...macaroon.Caveat) string {
	m, err := macaroon.New([]byte(keyID), firstPartyLocation, s.signingKey)
	must(err)
	must(m.Add(caveats...))
	must(m.Add3P(s.TP.Key, s.URL))
	raw, err := m.Encode()
	must(err)
	return macaroon.ToAuthorizationHeader(raw)
}

// Verifier returns the verifier of the tokens from [Server.Token], for a
// [tp.FirstParty].
func (s *Server) Verifier() bundle.Verifier {
	return bundle.WithKey([]byte(keyID), s.signingKey, map[string][]macaroon.EncryptionKey{s.URL: {s.TP.Key}})
}

// ApproveNext approves the flow that has waited longest at a server that [Waits],
// adding the caveats to its discharge. If there is none, it waits for one.
func (s *Server) ApproveNext(ctx context.Context, caveats ...macaroon.Caveat) error {
	flow, err := s.next(ctx)
	if err != nil {
		return err
	}
	return s.TP.DischargePoll(ctx, flow.pollSecret, s.grant(flow.gate, caveats...)...)
}

// RefuseNext is like [Server.ApproveNext], but refuses with the message.
func (s *Server) RefuseNext(ctx context.Context, message string) error {
	flow, err := s.next(ctx)
	if err != nil {
		return err
	}
	return s.TP.AbortPoll(ctx, flow.pollSecret, message)
}

func (s *Server) next(ctx context.Context) (flow waitingFlow, err error) {
	if s.behavior != Waits {
		return flow, fmt.Errorf("tptest: %s was not started with Waits", s.URL)
	}
	select {
	case flow = <-s.waiting:
		return flow, nil
	case <-ctx.Done():
		return flow, fmt.Errorf("tptest: no flow is waiting: %w", ctx.Err())
	}
}

// Visit plays the person who opens a page. It fits [tp.WithUserURLCallback].
func (s *Server) Visit(ctx context.Context, userURL string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, userURL, nil)
	if err != nil {
		return err
	}
	resp, err := s.http.Client().Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("tptest: the page answered %s", resp.Status)
	}
	return nil
}

func (s *Server) serveInit(w http.ResponseWriter, r *http.Request) {
	gate, err := s.judge(r)
	if err != nil {
		s.TP.RespondError(w, r, http.StatusForbidden, err.Error())
		return
	}
	switch s.behavior {
	case Approves:
		s.TP.RespondDischarge(w, r, s.grant(gate)...)
	case Waits:
		if pollSecret := s.respondPoll(w, r, gate != nil); pollSecret != "" {
			s.waiting <- waitingFlow{pollSecret, gate}
		}
	case AsksForVisit:
		s.TP.RespondUserInteractive(w, r)
	default:
		s.TP.RespondError(w, r, http.StatusForbidden, "refused by tptest")
	}
}

// respondPoll is TP.RespondPoll, which for a gate's ticket also gives the review's link.
func (s *Server) respondPoll(w http.ResponseWriter, r *http.Request, forGate bool) (pollSecret string) {
	if !forGate {
		return s.TP.RespondPoll(w, r)
	}
	t, _ := ticket.From(r.Context()) // it has been read before
	t.Server.Start(w, r, nil, func(t *ticket.Request, userSecret, pollURL string) (wire.Answer, error) {
		pollSecret = path.Base(pollURL)
		link, err := route.UserURL(s.TP.Store, userSecret, t.PagesBelow)
		return wire.Answer{PollURL: pollURL, ReviewURL: link}, err
	})
	return pollSecret
}

func (s *Server) servePage(w http.ResponseWriter, r *http.Request) {
	userSecret, err := s.TP.Store.UserSecretFromRequest(r)
	if err == nil {
		gate, _ := s.judge(r) // as at init
		err = s.TP.DischargeUserInteractive(r.Context(), userSecret, s.grant(gate)...)
	}
	if err != nil {
		s.TP.RespondError(w, r, http.StatusConflict, err.Error())
	} else if returnTo, ok := s.TP.ReturnTo(r); ok {
		http.Redirect(w, r, returnTo, http.StatusSeeOther)
	} else {
		_, _ = fmt.Fprintln(w, "Approved.")
	}
}

// grant returns a discharge's caveats. A gate goes by the first Vouched, so a test's own comes first.
func (s *Server) grant(gate *gateGrant, more ...macaroon.Caveat) []macaroon.Caveat {
	now := time.Now()
	ends := now.Add(cmp.Or(s.DischargeLifetime, time.Hour) + time.Second - 1)
	all := append([]macaroon.Caveat{&macaroon.ValidityWindow{NotBefore: now.Unix(), NotAfter: ends.Unix()}}, more...)
	if gate != nil {
		all = append(all, gate.vouched)
		if gate.maxValidity < policy.Forever {
			all = append(all, &macaroon.ValidityWindow{NotAfter: now.Add(gate.maxValidity).Unix()})
		}
	}
	return all
}

func must(err error) {
	if err != nil {
		panic("tptest: " + err.Error())
	}
}
