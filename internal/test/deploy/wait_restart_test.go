package deploy_test

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A tier is two replicas of one tp command behind nginx.
type tier struct {
	*proxy
	addresses  [2]string
	running    [2]*exec.Cmd
	healthPath string
	command    func(address string) *exec.Cmd
}

func newTier(healthPath string) *tier {
	return &tier{healthPath: healthPath, addresses: [2]string{testdb.FreeAddress(), testdb.FreeAddress()}}
}

func (r *tier) start(i int) {
	cmd := r.command(r.addresses[i])
	cmd.Stderr = r.t.Output()
	NoError(r.t, cmd.Start())
	r.t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() }) // it may have been stopped
	r.running[i] = cmd
	Eventually(r.t, "the replica is ready", func() bool {
		return r.call(r.t.Context(), "GET", "http://"+r.addresses[i]+r.healthPath, "").status == http.StatusOK
	})
}

// restart follows the manual's steps for one replica, and calls meanwhile while that is down.
func (r *tier) restart(i int, meanwhile func()) {
	r.takeOut(r.addresses[i])
	NoError(r.t, r.running[i].Process.Signal(syscall.SIGTERM))
	NoError(r.t, r.running[i].Wait())
	meanwhile()
	r.start(i)
	r.putBack(r.addresses[i])
}

// A waitingSite is a tier of gates and a tier of third parties, all on one store.
type waitingSite struct {
	gates, thirdParties *tier
	token               string
	notices, arrivals   Recorder[string]
}

func startWaitingSite(t *testing.T, program, storeURL string) *waitingSite {
	s := &waitingSite{gates: newTier("/.well-known/macfly/healthz"), thirdParties: newTier("/healthz")}
	s.thirdParties.proxy = startProxy(t, "nginx", s.thirdParties.addresses)
	s.gates.proxy = startProxyOf(t, "## Put a proxy in front of a gate", "nginx",
		"127.0.0.1:8091", s.gates.addresses[0], "127.0.0.1:8092", s.gates.addresses[1])
	chat := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		s.notices.Add(string(body))
	}))
	t.Cleanup(chat.Close)
	upstream := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { s.arrivals.Add(r.URL.Path) }))
	t.Cleanup(upstream.Close)

	env := []string{
		"HOME=" + t.TempDir(), "TMPDIR=" + t.TempDir(), "SSL_CERT_FILE=" + filepath.Join(s.thirdParties.dir, "tls.pem"), "STORE=" + storeURL, "CHAT=" + chat.URL,
		"SHARED=" + base64.StdEncoding.EncodeToString(Key), "ROOT=" + base64.StdEncoding.EncodeToString(macaroon.NewSigningKey()),
	}
	tp := func(args ...string) *exec.Cmd {
		cmd := exec.Command(program, args...)
		cmd.Env = env
		return cmd
	}
	s.thirdParties.command = func(address string) *exec.Cmd {
		return tp("serve", "-demo", "-listen", address, "-location", s.thirdParties.location, "-stop-delay", "500ms",
			"-key-env", "SHARED", "-store-env", "STORE", "-notify-env", "CHAT")
	}
	s.gates.command = func(address string) *exec.Cmd {
		return tp("gate", "-wait", "5m", "-listen", address, "-location", s.gates.location, "-stop-delay", "500ms", "-upstream", upstream.URL,
			"-key-env", "ROOT", "-store-env", "STORE", "-third-party", s.thirdParties.location, "-shared-key-env", "SHARED", "-approver", "reviewer@example.com")
	}
	s.token = strings.TrimSpace(string(Must(tp("mint", "-first-party", s.gates.location, "-key-env", "ROOT", "-key-id", "nightly-job").Output())))
	for i := range 2 {
		s.thirdParties.start(i)
		s.gates.start(i)
	}
	return s
}

// links returns the reviews of a DELETE of the path that reviewers have been told of.
func (s *waitingSite) links(path string) (links []string) {
	for _, notice := range s.notices.All() {
		if strings.Contains(notice, "DELETE "+path) {
			links = append(links, regexp.MustCompile(`https://[\d.:]+/approve/[\w-]+`).FindAllString(notice, 1)...)
		}
	}
	return slices.Compact(links)
}

func (s *waitingSite) approve(link string) {
	p := s.thirdParties
	form := []string{"Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Site", "same-origin"}
	signedIn := p.call(p.t.Context(), "POST", p.location+"/login?next="+url.QueryEscape(link), "email=reviewer@example.com", form...)
	cookie, _, _ := strings.Cut(signedIn.header.Get("Set-Cookie"), ";")
	if a := p.call(p.t.Context(), "POST", link, "decision=approve", append(form, "Cookie", cookie)...); a.status == 0 || a.status >= 400 {
		p.t.Fatalf("the approval got %d: %s", a.status, a.body)
	}
}

// Ten callers wait. Two are approved while each of the four replicas is down, and two at the end.
func TestAWaitSurvivesARollingRestart(t *testing.T) {
	Long(t)
	t.Parallel()
	program := Build(t, "cmd/tp")
	for name, store := range map[string]func(*testing.T) string{
		"redis":    func(t *testing.T) string { return "redis://" + testdb.Redis(t).Addr },
		"postgres": func(t *testing.T) string { return testdb.Postgres(t).URL() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startWaitingSite(t, program, store(t))
			var paths []string
			var callers sync.WaitGroup
			var repeats, finished Recorder[string]
			t.Cleanup(callers.Wait)
			for i := range 10 {
				path := fmt.Sprint("/db/table", i)
				paths = append(paths, path)
				callers.Go(func() {
					defer finished.Add(path)
					send := func() answer {
						return s.gates.call(t.Context(), "DELETE", s.gates.location+path, "", "Authorization", s.token)
					}
					a := send()
					for ; a.status == http.StatusServiceUnavailable; a = send() {
						repeats.Add(path)
						Equal(t, "the link of "+path, []string{a.header.Get("Approval-Pending")}, s.links(path))
						time.Sleep(time.Second) // as Retry-After asks
					}
					if a.status != http.StatusOK {
						t.Errorf("%s got %d: %s", path, a.status, a.body)
					}
				})
			}
			Eventually(t, "reviewers are told of each", func() bool {
				return !slices.ContainsFunc(paths, func(path string) bool { return len(s.links(path)) == 0 })
			})

			approved := 0
			approveTwo := func() {
				s.approve(s.links(paths[approved])[0])
				s.approve(s.links(paths[approved+1])[0])
				approved += 2
				Eventually(t, "the approved callers finish", func() bool { return finished.Count() >= approved })
				Equal(t, "requests that ran", slices.Sorted(slices.Values(s.arrivals.All())), paths[:approved])
			}
			s.thirdParties.restart(0, approveTwo)
			s.thirdParties.restart(1, approveTwo)
			Equal(t, "callers who noticed the third party's restart", repeats.All(), nil)
			s.gates.restart(0, approveTwo)
			s.gates.restart(1, approveTwo)
			approveTwo()

			for _, path := range paths[8:] {
				Equal(t, path+" outlasted its gate", slices.Contains(repeats.All(), path), true)
			}
			for _, path := range paths {
				Equal(t, "reviews of "+path, len(s.links(path)), 1)
			}
		})
	}
}
