// Package proxy puts a gate before any HTTP service. It is what the command "tp gate" runs.
//
// Fill in a [Proxy] and serve its [Proxy.Handler]. It authenticates each caller, lets reads
// through, and holds writes until somebody approves them. [Rules] change what is held, and
// who approves it. The manual is docs/proxy.md and docs/rules.md.
package proxy

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/proxy/internal/rules"
	"github.com/macfly-go/tp/internal/origin"
)

// A Proxy is the settings of a reverse proxy. It needs a Gate, Conditions, an Upstream, and
// either TokenKeys or the Gate's Caller.
type Proxy struct {
	// Gate gets the approvals. Its Location is the proxy's own URL. Set its Wait, and any
	// HTTP client will do. Its Headers are always pinned, shown and forwarded.
	Gate *gate.Gate

	// Conditions say who approves, as for [gate.Gate.Require]. A rule that names approvers
	// takes the place of their Reviews, and the other conditions always apply.
	Conditions []macaroon.Caveat

	// Rules say what is held. With none, GET, HEAD and OPTIONS pass, and the rest is held.
	Rules Rules

	// TokenKeys are the keys that callers' tokens are signed with, the current one first. A
	// token is a macaroon for the Gate's Location, as "tp mint" makes, and its key ID names
	// the caller. The Gate's Revocations apply to it. It may come as the password of Basic.
	TokenKeys []macaroon.SigningKey

	// IgnoreHeaders are dropped from held requests. List those that differ between tries.
	IgnoreHeaders []string

	// Upstream is the URL of the service behind the proxy, or "unix:" and the path of its socket.
	Upstream string

	// UpstreamTLS, if set, is for an https upstream with a private authority, or one that
	// asks for a client certificate.
	UpstreamTLS *tls.Config

	// KeepHost sends the caller's Host in place of the upstream's. A caller can then choose
	// among the sites that the upstream serves.
	KeepHost bool

	// Timeout is how long the upstream has to begin its answer. Zero means five minutes.
	Timeout time.Duration

	// Credential, if set, returns the value of the CredentialHeader for the upstream. It is
	// called for each request. A caller's own is never forwarded.
	Credential func() string

	// CredentialHeader is a name such as X-Api-Key. Empty means Authorization.
	CredentialHeader string

	// Report, if set, is called once for each request, when it ends. Otherwise the record
	// goes to the Gate's Log, if it has one.
	Report func(*http.Request, Record)
}

// A server is a Proxy whose settings have been checked.
type server struct {
	Proxy
	gate                   *core.Gate
	location, upstream     *url.URL
	rules                  *rules.Set
	socket                 string         // the upstream's, if it is on one
	tokens                 *tp.FirstParty // nil if the Gate's Caller authenticates
	keepAlive, noKeepAlive *http.Transport

	alwaysPinned, ignored, neverPassed []string // names of headers
}

// Handler returns the proxy, or the first mistake in its settings. Set all fields first, the
// Gate's too. The handler needs each request's target as it was sent, so put no ServeMux or
// StripPrefix before it.
func (p *Proxy) Handler() (http.Handler, error) {
	if p.Gate == nil {
		return nil, errors.New("the Proxy needs a Gate")
	}
	s := &server{Proxy: *p, gate: core.Of(p.Gate)}
	if err := errors.Join(s.checkSettings(), s.checkRules(), s.prepareHeaders()); err != nil {
		return nil, err
	}
	var err error
	if s.location, err = parseURL("Gate.Location", p.Gate.Location); err != nil {
		return nil, err
	}
	if socket, ok := strings.CutPrefix(p.Upstream, "unix:"); ok && socket != "" {
		s.socket, s.upstream = socket, &url.URL{Scheme: "http", Host: "localhost"}
	} else if s.upstream, err = parseURL("Proxy.Upstream", p.Upstream); err != nil {
		return nil, err
	}
	s.rules = rules.NewSet(p.Rules.lines, s.location.Path, s.upstream.Path)
	s.tokens = s.newFirstParty()
	s.keepAlive, s.noKeepAlive = s.newTransports()
	return s, nil
}

func (s *server) checkSettings() error {
	isBadKey := func(key macaroon.SigningKey) bool {
		return len(key) == 0 || slices.Equal(key, macaroon.SigningKey(s.Gate.Key)) ||
			slices.ContainsFunc(s.Gate.OldKeys, func(old macaroon.EncryptionKey) bool { return slices.Equal(key, macaroon.SigningKey(old)) })
	}
	switch {
	case (len(s.TokenKeys) == 0) == (s.Gate.Caller == nil):
		return errors.New("the Proxy needs either TokenKeys or a Gate with a Caller, and not both")
	case slices.ContainsFunc(s.TokenKeys, isBadKey):
		return errors.New("one of Proxy.TokenKeys is empty, or is also a key of the Gate, so that whoever makes tokens could approve")
	case s.Timeout < 0:
		return errors.New("Proxy.Timeout must not be negative")
	}
	return errors.Join(s.gate.Check(), core.NewPolicy(s.Conditions).Err)
}

func parseURL(field, text string) (*url.URL, error) {
	u, err := origin.Parse(text)
	if err != nil || u.User != nil || strings.ContainsAny(text, "?#") {
		return nil, fmt.Errorf("%s must be an http or https URL, with no user, query or fragment", field)
	}
	return u, nil
}
