package tp

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"

	"github.com/macfly-go/tp/internal/client/source"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/wire"
)

// A Transport is an [http.RoundTripper] that authorizes requests to a first
// party. Requests to any other origin, redirected or not, pass through as they
// are. It never changes the caller's request.
//
// On a 401 that asks for a discharge, it fetches one and repeats the request once, if the body can be
// replayed. If that does not help, or the discharge needed a flow, it passes such 401s on for the next 30
// seconds. That pause doubles each time, up to 15 minutes.
//
// If the header has several tokens and one is complete, a replayable request waits a second at most for
// the others, whose flows continue. If it then gets a 401 or 403, it waits for them and is repeated.
//
// The header always has a scheme. Tokens that are not macaroons keep their own scheme if the header has no
// macaroon, and are still sent after the macaroons have expired.
type Transport struct {
	// Source gives the header, and the first party whose origin gets it.
	Source *TokenSource

	// Base makes the requests. Nil means [http.DefaultTransport].
	Base http.RoundTripper

	// Origins lists further origins that get the header, each as in
	// "https://files.example.com".
	Origins []string
}

var wantsDischarge = regexp.MustCompile(`(?i)\bFlyV1\s.*\berror\s*=\s*"?discharge_required\b`)

// RoundTrip implements [http.RoundTripper].
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	covered, err := t.covers(req.URL)
	if err == nil && !covered {
		return t.base().RoundTrip(req)
	}
	var header source.Choice
	if err == nil {
		header, err = t.Source.engine.ForRequest(req.Context(), replayable(req))
	}
	if err != nil {
		if req.Body != nil {
			_ = req.Body.Close() // a RoundTripper must, whatever happens
		}
		return nil, err
	}
	resp, err := t.base().RoundTrip(authorized(req, header.Value))
	if err != nil {
		return resp, err
	}
	retry := t.prepareRetry(req, resp, header)
	if retry == nil {
		return resp, nil
	}
	_, _ = io.CopyN(io.Discard, resp.Body, 4<<10) // a short body frees its connection
	_ = resp.Body.Close()
	if resp, err = t.base().RoundTrip(retry); err == nil && resp.StatusCode != http.StatusUnauthorized {
		t.Source.engine.Accepted()
	}
	return resp, err
}

// CloseIdleConnections closes those of Base, if it can, as
// [http.Client.CloseIdleConnections] expects.
func (t *Transport) CloseIdleConnections() {
	if base, ok := t.base().(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}

// prepareRetry returns the request to make after resp. It returns nil if another header would not help,
// there is no other header, or the body cannot be replayed.
func (t *Transport) prepareRetry(req *http.Request, resp *http.Response, sent source.Choice) *http.Request {
	challenges, unauthorized := resp.Header[wire.HeaderChallenge], resp.StatusCode == http.StatusUnauthorized
	switch {
	case unauthorized && slices.ContainsFunc(challenges, wantsDischarge.MatchString):
		if t.Source.engine.Rejected(req.Context(), sent) != nil {
			return nil
		}
	case sent.Partial && (unauthorized || resp.StatusCode == http.StatusForbidden):
	case unauthorized && !slices.Contains(challenges, wire.ChallengeInvalidToken):
		// With neither challenge, a retry helps if a discharge expired on the way.
	default:
		return nil
	}
	if !replayable(req) {
		return nil
	}
	header, ok := t.Source.engine.NextHeader(req.Context(), sent)
	if !ok {
		return nil
	}
	retry := authorized(req, header.Value)
	if hasBody(req) {
		var err error
		if retry.Body, err = req.GetBody(); err != nil {
			return nil
		}
	}
	return retry
}

func hasBody(req *http.Request) bool    { return req.Body != nil && req.Body != http.NoBody }
func replayable(req *http.Request) bool { return !hasBody(req) || req.GetBody != nil }

func (t *Transport) covers(u *url.URL) (bool, error) {
	if t.Source == nil || t.Source.engine == nil {
		return false, errors.New("tp: the Transport has no Source from Client.TokenSource")
	}
	home, err := origin.Parse(t.Source.firstParty)
	if err != nil && len(t.Origins) == 0 {
		return false, fmt.Errorf("tp: the Transport has no Origins, and the first party's location is %w", err)
	}
	covered := err == nil && origin.Same(u, home)
	for i, raw := range t.Origins {
		listed, err := origin.Parse(raw)
		if err != nil {
			return false, fmt.Errorf("tp: Transport.Origins[%d] is %w", i, err)
		}
		covered = covered || origin.Same(u, listed)
	}
	return covered, nil
}

func (t *Transport) base() http.RoundTripper { return cmp.Or(t.Base, http.DefaultTransport) }

// authorized returns a copy of req with the header.
func authorized(req *http.Request, header string) *http.Request {
	req = req.Clone(req.Context())
	if req.Header == nil {
		req.Header = http.Header{}
	}
	if req.Header.Del("Authorization"); header != "" {
		req.Header.Set("Authorization", header)
	}
	return req
}
