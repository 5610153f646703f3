package deploy_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

// impatient makes a proxy cut what takes a second.
var impatient = map[string][]string{
	"nginx":   {"proxy_read_timeout 35s", "proxy_read_timeout 1s"},
	"haproxy": {"timeout server 35s", "timeout server 1s"},
}

func TestWholeHoldIsNotCut(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		s := startSite(t, name)
		_, pollURL := s.startFlow()
		Equal(t, "status", s.call(t.Context(), "GET", pollURL, "", "Prefer", "wait=600").status, 202)
	})
}

func TestCutPollsDoNotFailOtherClients(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		s := startSite(t, name, impatient[name]...)
		_, pollURL := s.startFlow()
		var polls sync.WaitGroup
		for range 30 {
			polls.Go(func() {
				Equal(t, "a cut poll", s.call(t.Context(), "GET", pollURL, "", "Prefer", "wait=25").status, 504)
			})
		}
		polls.Wait()
		for range 30 {
			s.startFlow()
		}
	})
}

func TestDepartedClientDoesNotTakeTheApproval(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		s := startSite(t, name)
		userURL, pollURL := s.startFlow()
		client, leave := context.WithCancel(t.Context())
		defer leave()
		ended := make(chan error, 2)
		s.wrap(func(w http.ResponseWriter, r *http.Request, routes http.Handler) {
			leave()
			routes.ServeHTTP(w, r)
			ended <- r.Context().Err()
		})
		Equal(t, "status of the poll that left", s.call(client, "GET", pollURL, "", "Prefer", "wait=25", "Idempotency-Key", "first").status, 0)
		ErrorIs(t, <-ended, context.Canceled) // and not at the end of its hold

		NoError(t, s.operator.DischargeUserInteractive(t.Context(), path.Base(userURL)))
		Has(t, s.call(t.Context(), "GET", pollURL, "", "Idempotency-Key", "second").body, `"discharge":"fm2_`)
	})
}

func TestOneInitStartsOneFlow(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		s := startSite(t, name, impatient[name]...)
		for fault, fail := range map[string]http.HandlerFunc{"dies": Drop, "hangs": Hang, "fails": Respond(503, "")} {
			s.flowsStarted.Store(0)
			s.wrap(func(w http.ResponseWriter, r *http.Request, routes http.Handler) {
				routes.ServeHTTP(httptest.NewRecorder(), r)
				fail(w, r)
			})
			Equal(t, "kind of status when the replica "+fault, s.init("Idempotency-Key", fault).status/100, 5)
			Equal(t, "flows when the replica "+fault, s.flowsStarted.Load(), 1)
		}
	})
}

func TestPageGetsItsHostAndCookies(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		s := startSite(t, name)
		userURL, _ := s.startFlow()
		s.wrap(func(w http.ResponseWriter, r *http.Request, routes http.Handler) {
			w.Header().Set("Set-Cookie", r.Header.Get("Cookie"))
			routes.ServeHTTP(w, r)
		})
		cookie := "c=" + strings.Repeat("x", 12_000)
		page := s.call(t.Context(), "GET", userURL, "", "Cookie", cookie)
		Equal(t, "host", page.body, s.Addr)
		Equal(t, "length of the cookie", len(page.header.Get("Set-Cookie")), len(cookie))
	})
}

func TestLogsHoldNoSecret(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		s := startSite(t, name)
		userURL, pollURL := s.startFlow()
		visit := func() {
			for _, url := range []string{userURL, pollURL, s.location + "//" + strings.TrimPrefix(pollURL, s.location) + "/", s.location + "/login?code=CODE&next=" + userURL} {
				for _, method := range []string{"GET", "POST", "DELETE"} {
					s.call(t.Context(), method, url, "", "Referer", userURL, "Authorization", "CREDENTIAL", "Cookie", "c=COOKIE")
				}
			}
		}
		visit()
		s.wrap(func(w http.ResponseWriter, r *http.Request, _ http.Handler) { Drop(w, r) })
		visit()
		logs := s.logs()
		Has(t, logs, "POST init 201", "GET poll 202", "GET page 200", "GET poll 502")
		Lacks(t, logs, path.Base(userURL), path.Base(pollURL), "CODE", "CREDENTIAL", "COOKIE")
	})
}
