//go:build unix

package main_test

import (
	"context"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A visitServer is a third party that wants a visit, unless the client has the cookie that
// a poll sets; and a folder in which to run tp discharge against it.
type visitServer struct {
	*tp.TP
	t                  *testing.T
	dir                string
	inits, withdrawals atomic.Int32
}

func newVisitServer(t *testing.T) *visitServer {
	t.Parallel()
	d := &visitServer{TP: NewTP(), t: t, dir: t.TempDir()}
	d.MaxWait = time.Second
	d.OnEvent = func(_ context.Context, e tp.Event) {
		if e.Kind == tp.EventWithdrawn {
			d.withdrawals.Add(1)
		}
	}
	routes := d.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		d.inits.Add(1)
		if _, err := r.Cookie("known"); err == nil {
			d.RespondDischarge(w, r)
		} else {
			d.RespondUserInteractive(w, r)
		}
	}), nil)
	host(t, d.TP, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			w.Header().Set("Set-Cookie", "known=1; Path=/; Max-Age=3600")
		}
		routes.ServeHTTP(w, r)
	}))
	return d
}

func (d *visitServer) token() string { return Token(Caveat(d.Key, d.Location)) }

func (d *visitServer) run(token string, args ...string) *process {
	args = append([]string{"discharge", "-token-env", "TOKEN", "-cache", "cache", "-interactive"}, args...)
	return launch(d.t, d.dir, []string{"TOKEN=" + token}, program(), args...)
}

// queue starts a run that shows its page, and five that wait for it.
func (d *visitServer) queue(token func() string) (runs []*process, secret string) {
	runs = append(runs, d.run(token()))
	secret = path.Base(runs[0].page())
	for range 5 {
		runs = append(runs, d.run(token()))
	}
	for _, run := range runs[1:] {
		run.await("Another run is asking")
	}
	return runs, secret
}

// slowBrowser installs a browser that stays, and returns a way to get its process ID.
func (d *visitServer) slowBrowser() func() int {
	Check(os.WriteFile(filepath.Join(d.dir, "script"), []byte("echo $$ >pid; exec sleep 60"), 0o600))
	return func() (pid int) {
		Eventually(d.t, "the browser starts", func() bool {
			text, _ := os.ReadFile(filepath.Join(d.dir, "pid"))
			pid, _ = strconv.Atoi(strings.TrimSpace(string(text)))
			return pid > 0
		})
		d.t.Cleanup(func() { _ = syscall.Kill(pid, syscall.SIGKILL) })
		return pid
	}
}

func TestParallelRunsPromptOnce(t *testing.T) {
	d := newVisitServer(t)
	token := d.token()
	runs, secret := d.queue(func() string { return token })
	NoError(t, d.DischargeUserInteractive(t.Context(), secret))
	for _, run := range runs {
		NoError(t, Verify(run.ends(success)))
	}
	Equal(t, "init requests", d.inits.Load(), 1)
	Lacks(t, string(Must(os.ReadFile(filepath.Join(d.dir, "cache")))), token)
	Equal(t, "files", len(Must(os.ReadDir(d.dir))), 1)
}

func TestOneVisitsCookieServesOtherTickets(t *testing.T) {
	d := newVisitServer(t)
	runs, secret := d.queue(d.token)
	NoError(t, d.DischargeUserInteractive(t.Context(), secret))
	for i, run := range runs {
		NoError(t, Verify(run.ends(success)))
		Equal(t, "prompted", strings.Contains(run.stderr.String(), "To continue"), i == 0)
	}
	Equal(t, "withdrawals of the flows that were not needed", d.withdrawals.Load(), 5)
}

func TestADenialIsSharedOnlyWithThoseWaiting(t *testing.T) {
	d := newVisitServer(t)
	token := d.token()
	runs, secret := d.queue(func() string { return token })
	NoError(t, d.AbortUserInteractive(t.Context(), secret, "not today"))
	for _, run := range runs {
		run.ends("exit status 3")
		Has(t, run.stderr.String(), "not today")
	}
	Equal(t, "init requests", d.inits.Load(), 1)
	d.run(token).ends(success) // this desk's cookie comes even with a denial
}

func TestALapseIsSharedToo(t *testing.T) {
	d := newVisitServer(t)
	token := d.token()
	runs, secret := d.queue(func() string { return token })
	NoError(t, d.Store.DeleteByUserSecret(t.Context(), secret))
	for _, run := range runs {
		run.ends("exit status 1")
		Has(t, run.stderr.String(), "lapsed before anybody approved it, or was lost")
		Lacks(t, run.stderr.String(), "HTTP")
	}
	Equal(t, "init requests", d.inits.Load(), 1)
}

func TestRunsThatTimeOutTogetherPromptOnce(t *testing.T) {
	d := newVisitServer(t)
	token := d.token()
	first := d.run(token, "-timeout", "5s")
	first.page()
	second := d.run(token, "-timeout", "5s")
	first.ends("exit status 4")
	second.ends("exit status 4")
	Equal(t, "init requests", d.inits.Load(), 1)
}

func TestARunWithTimeLeftAsksAfterAnothersTimeout(t *testing.T) {
	d := newVisitServer(t)
	token := d.token()
	d.run(token, "-timeout", "2s").page()
	d.run(token).ends(success) // by the cookie that this desk's polls set
	Equal(t, "init requests", d.inits.Load(), 2)
}

func TestOnlyRunsThatNeedTheSameWait(t *testing.T) {
	d := newVisitServer(t)
	other := NewTP()
	host(t, other, other.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { other.RespondDischarge(w, r) }), nil))
	quick := Caveat(Key, other.Location)
	token := Token(quick, Caveat(d.Key, d.Location))
	d.run(token).page()
	cached := d.run(Token(quick))
	cached.ends(success)
	Equal(t, "a cached run's messages", cached.stderr.String(), "")
	d.run(Token(Caveat(Key, other.Location))).ends(success)

	d.run(token, "-timeout", "100ms").ends("exit status 4")
	waiter := d.run(token)
	waiter.await("Another run")
	waiter.signal(syscall.SIGINT)
	waiter.ends("signal: interrupt")
	Equal(t, "init requests", d.inits.Load(), 1)
}

func TestSignals(t *testing.T) {
	t.Parallel()
	for signal, withdrawals := range map[syscall.Signal]int32{syscall.SIGINT: 1, syscall.SIGTERM: 1, syscall.SIGKILL: 0} {
		t.Run(signal.String(), func(t *testing.T) {
			d := newVisitServer(t)
			token, browserID := d.token(), d.slowBrowser()
			holder := launch(t, d.dir, []string{"TOKEN=" + token, "BROWSER=sh script"}, program(), "discharge", "-token-env", "TOKEN", "-cache", "cache", "-interactive")
			browser := browserID()
			waiter := d.run(token)
			waiter.await("Another run")
			holder.signal(signal)
			Equal(t, "output", holder.ends("signal: "+signal.String()), "")
			Equal(t, "withdrawals", d.withdrawals.Load(), withdrawals)
			Equal(t, "the browser lives in its own group", Must(syscall.Getpgid(browser)), browser)
			NoError(t, d.DischargeUserInteractive(t.Context(), path.Base(waiter.page())))
			waiter.ends(success)
		})
	}
}

func TestGivingUpWithdraws(t *testing.T) {
	d := newVisitServer(t)
	d.run(d.token(), "-interactive=false").ends("exit status 5")
	Equal(t, "withdrawals with no terminal", d.withdrawals.Load(), 1)
	d.run(Token(Caveat(d.Key, d.Location), Caveat(d.Key, d.Location+"/typo"))).ends("exit status 1")
	Equal(t, "withdrawals after a failure", d.withdrawals.Load(), 2)
	d.run(d.token(), "-timeout", "2s").ends("exit status 4")
	Equal(t, "withdrawals after a timeout", d.withdrawals.Load(), 3)
}
