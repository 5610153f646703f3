package deploy_test

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/redisstore"
)

// A site is a proxy in front of two replicas that share a Redis.
type site struct {
	*proxy
	redis     *testdb.Server
	addresses [2]string
	stops     [2]func()
	operator  *tp.TP // decides flows, and serves nothing

	flowsStarted atomic.Int32
	wrapper      atomic.Pointer[wrapper]
}

// A wrapper stands between the proxy and each replica's routes.
type wrapper func(w http.ResponseWriter, r *http.Request, routes http.Handler)

// newSite returns a site whose replicas are not yet running.
func newSite(t *testing.T, name string, edits ...string) *site {
	s := &site{redis: testdb.Redis(t)}
	for i := range s.addresses {
		s.addresses[i] = testdb.FreeAddress()
	}
	s.proxy = startProxy(t, name, s.addresses, edits...)
	s.operator = s.newTP()
	return s
}

func startSite(t *testing.T, name string, edits ...string) *site {
	s := newSite(t, name, edits...)
	s.wrap(func(w http.ResponseWriter, r *http.Request, routes http.Handler) { routes.ServeHTTP(w, r) })
	s.startReplica(0)
	s.startReplica(1)
	t.Cleanup(func() {
		var stopping sync.WaitGroup
		stopping.Go(s.stops[0])
		stopping.Go(s.stops[1])
		stopping.Wait()
	})
	s.awaitBoth()
	return s
}

func (s *site) wrap(w wrapper) { s.wrapper.Store(&w) }

func (s *site) newTP() *tp.TP {
	store := Must(redisstore.New(tp.PrefixMunger("/approve/"), s.redis.Client(s.t)))
	s.t.Cleanup(func() { Check(store.Close()) })
	return &tp.TP{Location: s.location, Key: Key, Store: store}
}

func (s *site) startReplica(i int) {
	third, client := s.newTP(), s.redis.Client(s.t)
	routes := third.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.flowsStarted.Add(1)
		third.RespondUserInteractive(w, r)
	}), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.Host) }))
	wrapped := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Replica", s.addresses[i])
		(*s.wrapper.Load())(w, r, routes)
	})
	listener, done := Must(net.Listen("tcp", s.addresses[i])), make(chan error)
	stopping, stop := context.WithCancel(context.Background())
	go func() {
		done <- serve(stopping, listener, third, wrapped, func(ctx context.Context) error { return client.Ping(ctx).Err() })
	}()
	s.stops[i] = sync.OnceFunc(func() {
		stop()
		if err := <-done; err != nil {
			s.t.Errorf("a replica did not stop cleanly: %v", err)
		}
	})
}

// awaitBoth waits until the proxy sends requests to each replica.
func (s *site) awaitBoth() {
	seen := map[string]bool{}
	Eventually(s.t, "both replicas get requests", func() bool {
		seen[s.call(s.t.Context(), "GET", s.location+"/", "").header.Get("Replica")] = true
		return seen[s.addresses[0]] && seen[s.addresses[1]]
	})
}

// An answer's status is zero if there was none, and its body is then the error.
type answer struct {
	status int
	header http.Header
	body   string
}

// call makes one request on a new connection. The headers are names and values.
func (p *proxy) call(ctx context.Context, method, url, body string, headers ...string) answer {
	r := Must(http.NewRequestWithContext(ctx, method, url, strings.NewReader(body)))
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	transport := p.transport()
	defer transport.CloseIdleConnections()
	resp, err := transport.RoundTrip(r)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	return answer{resp.StatusCode, resp.Header, string(Must(io.ReadAll(resp.Body)))}
}

func (p *proxy) init(headers ...string) answer {
	return p.call(p.t.Context(), "POST", p.location+tp.InitPath, InitBody(Caveat(Key, p.location)), headers...)
}

func (p *proxy) startFlow() (userURL, pollURL string) {
	p.t.Helper()
	a := p.init()
	var body struct {
		URLs map[string]string `json:"user_interactive"`
	}
	if a.status != http.StatusCreated || json.Unmarshal([]byte(a.body), &body) != nil {
		p.t.Fatalf("init got %d: %s", a.status, a.body)
	}
	return p.location + body.URLs["user_url"], body.URLs["poll_url"]
}
