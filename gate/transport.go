package gate

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	maxBuffered = 1 << 20
	denialTime  = 5 * time.Minute
	maxDenials  = 1024
)

// NewTransport returns a transport that waits for the approval of each request that the
// gate at location holds, and then repeats it once. Nil as base means
// [http.DefaultTransport]. The options are for the client that talks to the third party,
// which never goes through base. Give reviewers a reason with [tp.ContextWithReason].
//
// The wait lasts as long as the request's context and its client's Timeout allow, and a
// call that ends withdraws its request. A denial is an error that has a [*tp.Error]. For
// five minutes the same request gets the same error, so that a retry loop does not ask reviewers again.
// An approval is never kept: after a 503, another call asks again.
//
// It sends "Approval: ask", so that a gate with a Wait gives it a challenge too. A request
// that has an Approval header of its own is sent as it is, and gets the gate's answer.
//
// It answers only challenges from location's origin, as any other server could pass off a
// ticket as its own. It buffers a body that has no GetBody, up to 1 MiB.
func NewTransport(location string, base http.RoundTripper, options ...tp.ClientOption) http.RoundTripper {
	denials, _ := lru.New[string, denial](maxDenials) // it refuses only a size below one
	return &transport{location, base, tp.NewClient(location, options...), denials}
}

type transport struct {
	location string
	base     http.RoundTripper
	client   *tp.Client
	denials  *lru.Cache[string, denial]
}

type denial struct {
	err error
	at  time.Time
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if _, err := origin.Parse(t.location); err != nil {
		return nil, errors.Join(fmt.Errorf("gate: the transport's location is %w", err), closeBody(req))
	}
	if !origin.Listed(req.URL, t.location) || req.Header.Get(wire.HeaderApproval) != "" {
		return t.next().RoundTrip(req)
	}
	req = withHeaders(req, func(h http.Header) { h.Set(wire.HeaderApproval, wire.ApprovalAsk) })
	if !t.mayAskFor(req) {
		return t.next().RoundTrip(req)
	}
	req, err := replayable(req)
	if err != nil {
		return nil, err
	}
	resp, err := t.next().RoundTrip(req)
	if err == nil && isChallenge(resp) && resp.Header.Get("Content-Encoding") != "" && canRepeat(req) {
		// The caller's own Accept-Encoding got the challenge compressed. Without that
		// header, net/http asks only for what it can unpack.
		_ = resp.Body.Close()
		resp, err = t.repeat(req, func(h http.Header) { h.Del("Accept-Encoding") })
	}
	if err != nil || !isChallenge(resp) {
		return resp, err
	}
	if req.Method == http.MethodHead {
		return nil, errors.Join(errors.New("gate: the request needs approval, and the answer to a HEAD has no room for its token; use GET"), resp.Body.Close())
	}
	if !canRepeat(req) {
		return nil, errors.Join(errors.New("gate: the request needs approval, and its body is over 1 MiB and has no GetBody, so it cannot be repeated"), resp.Body.Close())
	}
	challenge, err := t.readChallenge(resp)
	if err != nil {
		return nil, err
	}
	approved, err := t.ask(req, challenge)
	if err != nil {
		return nil, err
	}
	return t.repeat(req, func(h http.Header) { h.Set(wire.HeaderApproval, approved) })
}

func isChallenge(resp *http.Response) bool {
	return resp.StatusCode == http.StatusForbidden && resp.Header.Get(wire.HeaderApprovalRequired) == "1"
}

func canRepeat(req *http.Request) bool { return !hasBody(req) || req.GetBody != nil }

// repeat sends the request again, with a change to its headers.
func (t *transport) repeat(req *http.Request, change func(http.Header)) (_ *http.Response, err error) {
	again := withHeaders(req, change)
	if hasBody(req) {
		if again.Body, err = req.GetBody(); err != nil {
			return nil, err
		}
	}
	return t.next().RoundTrip(again)
}

// withHeaders returns a copy of the request with a change to its headers.
func withHeaders(req *http.Request, change func(http.Header)) *http.Request {
	req = req.Clone(req.Context())
	if req.Header == nil {
		req.Header = http.Header{}
	}
	change(req.Header)
	return req
}

// CloseIdleConnections is for [http.Client.CloseIdleConnections].
func (t *transport) CloseIdleConnections() {
	(&http.Client{Transport: t.base}).CloseIdleConnections()
}

func (t *transport) next() http.RoundTripper {
	if t.base == nil {
		return http.DefaultTransport
	}
	return t.base
}

// mayAskFor reports whether the request, and each that redirected to it, is to the gate's
// origin, and none of those has been approved: one call asks once.
func (t *transport) mayAskFor(req *http.Request) bool {
	for origin.Listed(req.URL, t.location) {
		if req.Response == nil {
			return true
		}
		if req = req.Response.Request; req == nil || req.Header.Get(wire.HeaderApproval) != wire.ApprovalAsk {
			break
		}
	}
	return false
}

func (t *transport) readChallenge(resp *http.Response) (token.Token, error) {
	defer func() { _ = resp.Body.Close() }()
	var challenge wire.Challenge
	body, err := io.ReadAll(io.LimitReader(resp.Body, core.MaxApprovalBytes))
	if err != nil {
		return token.Token{}, fmt.Errorf("gate: reading the API's challenge: %w", err)
	}
	_ = json.Unmarshal(body, &challenge) // failing that, it has no token
	h, _ := token.Parse(challenge.Token)
	if len(h.Tokens) != 1 || len(h.Tokens[0].ThirdParties) != 1 {
		return token.Token{}, errors.New("gate: the API asks for approval, but its answer has no token with one third-party caveat")
	}
	if theirs := h.Tokens[0].Macaroon.Location; theirs != t.location {
		return token.Token{}, fmt.Errorf("gate: the transport's location is %q, but the gate's is %q: they must be spelled alike",
			safetext.Location(t.location), safetext.Location(theirs))
	}
	return h.Tokens[0], nil
}

// ask returns the Approval header. A token's key ID is the gate's own name for the caller
// and the request, so that is what a denial is remembered by.
func (t *transport) ask(req *http.Request, challenge token.Token) (string, error) {
	key := req.Method + " " + req.URL.String() + " " + string(challenge.Macaroon.Nonce.KID)
	if d, ok := t.denials.Get(key); ok && time.Since(d.at) < denialTime {
		return "", d.err
	}
	header, err := t.client.FetchDischargeTokens(req.Context(), token.Header{HasScheme: true, Tokens: []token.Token{challenge}}.String())
	if err == nil {
		return header, nil
	}
	err = fmt.Errorf("gate: the request was not approved: %w", err)
	if refusal, ok := errors.AsType[*tp.Error](err); ok && refusal.StatusCode == http.StatusOK { // a flow was refused
		t.denials.Add(key, denial{err, time.Now()})
	}
	return "", err
}

// replayable returns the request or a copy, with a GetBody unless its body is too large.
func replayable(req *http.Request) (*http.Request, error) {
	if canRepeat(req) {
		return req, nil
	}
	start, err := io.ReadAll(io.LimitReader(req.Body, maxBuffered+1))
	if err != nil {
		return nil, errors.Join(err, closeBody(req))
	}
	buffered := *req
	if len(start) > maxBuffered {
		buffered.Body = struct {
			io.Reader
			io.Closer
		}{io.MultiReader(bytes.NewReader(start), req.Body), req.Body}
		return &buffered, nil
	}
	buffered.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(start)), nil }
	buffered.Body, _ = buffered.GetBody()
	return &buffered, closeBody(req)
}

func hasBody(req *http.Request) bool { return req.Body != nil && req.Body != http.NoBody }

// closeBody is a RoundTripper's duty, whatever happens.
func closeBody(req *http.Request) error {
	if req.Body == nil {
		return nil
	}
	return req.Body.Close()
}
