// Package testidp is an OpenID Connect provider for tests. It shows no form, and
// signs in whoever the test names. It is strict with its client, and keeps to the
// standard until it is given [Faults].
package testidp

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// The one registered client, which may use any redirect URL.
const (
	ClientID     = "tp-test-client"
	ClientSecret = "test+client/secret=0123456789"
)

// The endpoints' paths.
const (
	DiscoveryPath = "/.well-known/openid-configuration"
	AuthorizePath = "/authorize"
	TokenPath     = "/token"
	KeysPath      = "/keys"
	UserInfoPath  = "/userinfo"
)

// An Object is a JSON object.
type Object = map[string]any

// Person returns the claims of someone with a verified address. Their subject is
// "id-" and the address.
func Person(email string, groups ...string) Object {
	return Object{"sub": "id-" + email, "email": email, "email_verified": true, "groups": append([]string{}, groups...)}
}

// Faults change what the provider says. Each function edits one message just
// before it is sent.
type Faults struct {
	Discovery, IDToken, Tokens, UserInfo func(Object)
	Callback                             func(url.Values)

	// Sign replaces the signing of ID tokens.
	Sign func(payload []byte) string
	// Endpoints replace the handlers of these paths.
	Endpoints map[string]http.HandlerFunc
	// OnlyAuth, if set, is the one way that the client may send its secret:
	// "client_secret_basic" or "client_secret_post".
	OnlyAuth string
	// CodeFirst checks and spends a code before it looks at the client's secret.
	CodeFirst bool
	// IgnoreMaxAge never signs a person in again, whatever max_age or prompt says.
	IgnoreMaxAge bool
	// OmitAuthTime leaves auth_time out of ID tokens.
	OmitAuthTime bool
	// Clock is how far the provider's clock is ahead.
	Clock time.Duration
}

// A Provider is an [http.Handler] for its Issuer's origin.
type Provider struct {
	Issuer string

	mu       sync.Mutex
	key      jose.JSONWebKey
	faults   Faults
	person   Object
	signedIn time.Time // when the person last did
	codes    map[string]grant
	tokens   map[string]Object
	requests []string
}

// New returns a provider for the caller to serve. Nobody is signed in at it.
func New(issuer string) *Provider {
	return &Provider{Issuer: issuer, key: NewKey(), codes: map[string]grant{}, tokens: map[string]Object{}}
}

// Start serves a new provider on loopback until the test ends.
func Start(t interface{ Cleanup(func()) }) *Provider {
	server := httptest.NewUnstartedServer(nil)
	p := New("http://" + server.Listener.Addr().String())
	server.Config.Handler = p
	server.Start()
	t.Cleanup(server.Close)
	return p
}

// SignInAs says whose claims later sign-ins get. With nil, they are denied. Their
// auth_time is now, until a request's max_age or prompt has them sign in again.
func (p *Provider) SignInAs(person Object) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.person, p.signedIn = person, time.Now()
}

// Misbehave replaces the provider's faults.
func (p *Provider) Misbehave(f Faults) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults = f
}

// RotateKey replaces the key that signs ID tokens.
func (p *Provider) RotateKey() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.key = NewKey()
}

// Requests returns the text of every request so far, with headers and body.
func (p *Provider) Requests() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.requests)
}

func (p *Provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	text, _ := httputil.DumpRequest(r, true)
	p.mu.Lock()
	p.requests = append(p.requests, string(text))
	if replaced := p.faults.Endpoints[r.URL.Path]; replaced != nil {
		p.mu.Unlock()
		replaced(w, r)
		return
	}
	defer p.mu.Unlock()
	switch r.URL.Path {
	case DiscoveryPath:
		p.discovery(w)
	case AuthorizePath:
		p.authorize(w, r)
	case TokenPath:
		p.token(w, r)
	case KeysPath:
		send(w, http.StatusOK, Object{"keys": []jose.JSONWebKey{p.key.Public()}}, nil)
	case UserInfoPath:
		p.userInfo(w, r)
	default:
		http.NotFound(w, r)
	}
}

// NewKey returns a new signing key.
func NewKey() jose.JSONWebKey {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	return jose.JSONWebKey{Key: key, KeyID: rand.Text(), Algorithm: string(jose.ES256), Use: "sig"}
}

// Sign returns a JWT, by the key's algorithm.
func Sign(key jose.JSONWebKey, payload []byte) string {
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(key.Algorithm), Key: key}, nil))
	return must(must(signer.Sign(payload)).CompactSerialize())
}

// Answer returns a handler that always sends this JSON.
func Answer(status int, body Object) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { send(w, status, body, nil) }
}

func send(w http.ResponseWriter, status int, body Object, edit func(Object)) {
	if edit != nil {
		edit(body)
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
