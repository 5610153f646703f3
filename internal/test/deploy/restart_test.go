package deploy_test

import (
	"context"
	"encoding/base64"
	"net/http"
	"os"
	"os/exec"
	"path"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const flowCount = 200

// A crowd is clients that each fetch one discharge through a proxy.
type crowd struct {
	*proxy
	approve  func(ctx context.Context, userURL string) error
	clients  sync.WaitGroup
	finished atomic.Int32
}

// fetch starts a client, whose flow is approved once ready is closed. The channel
// that it returns is closed when its init request is over.
func (c *crowd) fetch(ready <-chan struct{}) <-chan struct{} {
	begun := make(chan struct{})
	begin := sync.OnceFunc(func() { close(begun) })
	c.clients.Go(func() {
		defer begin()
		ctx, cancel := context.WithTimeout(c.t.Context(), 2*time.Minute)
		defer cancel()
		header, err := tp.NewClient(FirstParty, tp.WithHTTP(&http.Client{Transport: c.transport()}),
			tp.WithUserURLCallback(func(_ context.Context, url string) error {
				begin()
				c.clients.Go(func() {
					<-ready
					if err := c.approve(ctx, url); err != nil {
						c.t.Errorf("approving: %v", err)
						cancel()
					}
				})
				return nil
			})).FetchDischargeTokens(ctx, Token(Caveat(Key, c.location)))
		if err != nil || Verify(header) != nil {
			c.t.Errorf("a flow was lost: %v", err)
			return
		}
		c.finished.Add(1)
	})
	return begun
}

// outlast spreads flowCount flows over about the time that a disturbance takes.
// Half are approved a second after they start, and half are held to its end.
func (c *crowd) outlast(takes time.Duration, disturb func()) {
	over := make(chan struct{})
	c.clients.Go(func() {
		for range flowCount / 2 {
			soon := make(chan struct{})
			time.AfterFunc(time.Second, func() { close(soon) })
			c.fetch(soon)
			c.fetch(over)
			time.Sleep(takes / (flowCount / 2))
		}
	})
	defer func() {
		close(over)
		c.clients.Wait()
		Equal(c.t, "flows that finished", c.finished.Load(), flowCount)
	}()
	disturb()
}

func (s *site) crowd() *crowd {
	return &crowd{proxy: s.proxy, approve: func(ctx context.Context, userURL string) error {
		return s.operator.DischargeUserInteractive(ctx, path.Base(userURL))
	}}
}

func (s *site) restartInTurn(start func(i int)) {
	s.crowd().outlast(8*time.Second, func() {
		for i, address := range s.addresses {
			s.takeOut(address)
			s.stops[i]()
			start(i)
			s.putBack(address)
		}
	})
}

func TestRollingRestart(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		s := startSite(t, name)
		s.restartInTurn(s.startReplica)
		Equal(t, "flows started", s.flowsStarted.Load(), flowCount)
	})
}

func TestRollingRestartOfTheCommand(t *testing.T) {
	Long(t)
	program := Build(t, "cmd/tp")
	eachProxy(t, func(t *testing.T, name string) {
		s := newSite(t, name)
		start := func(i int) { s.startCommand(i, program) }
		start(0)
		start(1)
		time.Sleep(time.Second) // for HAProxy's next check
		s.restartInTurn(start)
	})
}

// startCommand runs tp serve as a replica, with no provider but its usual way of stopping.
func (s *site) startCommand(i int, program string) {
	cmd := exec.Command(program, "serve", "-demo", "-stop-delay", "2s", "-listen", s.addresses[i], "-location", s.location,
		"-key-env", "TP_KEY", "-store-env", "TP_STORE")
	cmd.Env = append(os.Environ(), "TP_KEY="+base64.StdEncoding.EncodeToString(Key), "TP_STORE=redis://"+s.redis.Addr, "TMPDIR="+s.t.TempDir())
	Launch(s.t, cmd, "Serving")
	Eventually(s.t, "the replica is ready", func() bool { return s.health(i) == http.StatusOK })
	s.stops[i] = func() {
		NoError(s.t, cmd.Process.Signal(syscall.SIGTERM))
		NoError(s.t, cmd.Wait())
	}
}

func (s *site) health(i int) int {
	return s.call(s.t.Context(), "GET", "http://"+s.addresses[i]+"/healthz", "").status
}

// Nobody tells the proxy, and flows begin while each replica is away.
func TestRestartUnannounced(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		s := startSite(t, name, map[string][]string{"haproxy": {"check inter", "inter"}}[name]...)
		c, over := s.crowd(), make(chan struct{})
		begin := func() {
			for range flowCount / 4 {
				<-c.fetch(over)
			}
		}
		for i := range s.addresses {
			begin()
			s.stops[i]()
			begin()
			s.startReplica(i)
		}
		close(over)
		c.clients.Wait()
		Equal(t, "flows that finished", c.finished.Load(), flowCount)
	})
}

func TestHealthFollowsTheStore(t *testing.T) {
	Long(t)
	t.Parallel()
	s := startSite(t, "haproxy")
	Equal(t, "status when ready", s.health(0), 200)
	s.redis.Crash()
	Equal(t, "status with no store", s.health(0), 503)
	s.redis.Start()
	s.awaitBoth()
}
