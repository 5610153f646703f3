package fleet_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// inMemory stands in for a database.
var inMemory = database{open: func() (tp.Store, func()) { return Must(tp.NewMemoryStore(pages, 100_000)), func() {} }}

// A waitingGate is tp gate -wait, between a third party and an upstream in this process.
type waitingGate struct {
	b          *testing.B
	address    string
	process    *os.Process
	thirdParty *replica
	reviews    chan string    // the path of each review's page, once it has been asked for
	arrivals   chan time.Time // of held requests at the upstream
	polls      atomic.Int64
	client     *http.Client
}

func startWaitingGate(b *testing.B, db database) *waitingGate {
	g := &waitingGate{b: b, address: testdb.FreeAddress(), reviews: make(chan string, 10_000), arrivals: make(chan time.Time, 1)}
	g.client = &http.Client{Transport: new(http.Transport)}
	g.thirdParty = startReplica(b, db, "", func(server *tp.TP) http.Handler {
		page := new(board).page(server)
		page.Notify = func(_ context.Context, r approval.Request) error {
			if r.State == approval.Waiting {
				g.reviews <- string(pages) + path.Base(r.URL)
			}
			return nil
		}
		handler := page.Handler()
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.Contains(r.URL.Path, "/poll/") {
				g.polls.Add(1)
			}
			handler.ServeHTTP(w, r)
		})
	})
	upstream := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.Method != "GET" {
			g.arrivals <- time.Now()
		}
	}))
	b.Cleanup(upstream.Close)
	cmd := exec.Command(Build(b, "cmd/tp"), "gate", "-listen", g.address, "-location", FirstParty, "-upstream", upstream.URL, "-wait", "5m",
		"-key-env", "ROOT", "-third-party", g.thirdParty.Location, "-shared-key-env", "SHARED", "-approver-group", "oncall")
	cmd.Env = []string{"ROOT=" + base64.StdEncoding.EncodeToString(SigningKey), "SHARED=" + base64.StdEncoding.EncodeToString(key), "STORE=" + db.url}
	if db.url != "" {
		cmd.Args = append(cmd.Args, "-store-env", "STORE")
	}
	NoError(b, cmd.Start())
	b.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	g.process = cmd.Process
	Eventually(b, "the gate serves", func() bool { return g.send(b.Context(), "GET", 0) == 200 })
	return g
}

// send returns the status of a numbered caller's request, or zero if there was no answer.
func (g *waitingGate) send(ctx context.Context, method string, caller int) int {
	r := Must(http.NewRequestWithContext(ctx, method, "http://"+g.address+"/db/orders", strings.NewReader(`{"rows":"all"}`)))
	token := Must(macaroon.New(fmt.Append(nil, "job-", caller), FirstParty, SigningKey))
	r.Header.Set("Authorization", Header(Must(token.String())))
	resp, err := g.client.Do(r)
	if err != nil {
		return 0
	}
	_, _ = io.Copy(io.Discard, resp.Body)
	Check(resp.Body.Close())
	return resp.StatusCode
}

// BenchmarkVoteToUpstream times from the start of the last reviewer's POST until the
// upstream has the request.
func BenchmarkVoteToUpstream(b *testing.B) {
	measure := func(b *testing.B, db database) {
		g, status := startWaitingGate(b, db), make(chan int)
		var times []time.Duration
		for caller := 0; b.Loop(); caller++ {
			go func() { status <- g.send(b.Context(), "DELETE", caller) }()
			review := &fetch{page: <-g.reviews}
			time.Sleep(15 * time.Millisecond) // for the gate's poll to be held
			start := time.Now()
			review.press(b, g.thirdParty.address, "reviewer", "approve")
			times = append(times, (<-g.arrivals).Sub(start))
			Equal(b, "status", <-status, 200)
		}
		reportPercentiles(b, times)
	}
	b.Run("memory", func(b *testing.B) { measure(b, inMemory) })
	eachDatabase(b, measure)
}

// BenchmarkWaitingCallers reports what 2,000 waiting callers add to the gate's resident
// memory, and to the time of a request that passes. It needs Linux. Run it with -benchtime 1x.
func BenchmarkWaitingCallers(b *testing.B) {
	const callers = 2000
	for b.Loop() {
		g := startWaitingGate(b, inMemory)
		passingAlone, before := g.timeToPass(), g.residentKiB()
		ctx, leave := context.WithCancel(b.Context())
		var waiting sync.WaitGroup
		for caller := range callers {
			waiting.Go(func() { Equal(b, "status after leaving", g.send(ctx, "DELETE", caller), 0) })
			<-g.reviews
		}
		Eventually(b, "each call polls", func() bool { return g.polls.Load() >= callers })
		b.ReportMetric(float64(g.timeToPass())/float64(passingAlone), "passing-beside/alone")
		b.ReportMetric(float64(g.residentKiB()-before)*1.024/callers, "KB/caller")

		leave()
		waiting.Wait()
		time.Sleep(3 * time.Second) // for each call's last poll
		polls := g.polls.Load()
		time.Sleep(5 * time.Second)
		b.ReportMetric(float64(g.polls.Load()-polls), "polls-after-leaving")
	}
	b.ReportMetric(0, "ns/op")
}

// timeToPass returns the median time of a GET.
func (g *waitingGate) timeToPass() time.Duration {
	times := make([]time.Duration, 3000)
	for i := range times {
		start := time.Now()
		Equal(g.b, "status", g.send(g.b.Context(), "GET", 0), 200)
		times[i] = time.Since(start)
	}
	slices.Sort(times)
	return times[len(times)/2]
}

func (g *waitingGate) residentKiB() int {
	status := Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", g.process.Pid)))
	return Must(strconv.Atoi(string(regexp.MustCompile(`VmRSS:\s*(\d+)`).FindSubmatch(status)[1])))
}
