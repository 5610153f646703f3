//go:build unix

package main_test

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestFirstNoticesSurviveTheirServer(t *testing.T) {
	Long(t) // a claim takes 15 seconds to run out
	t.Parallel()
	for name, open := range map[string]func(*testing.T) string{
		"redis":    func(t *testing.T) string { return "redis://" + testdb.Redis(t).Addr },
		"postgres": func(t *testing.T) string { return testdb.Postgres(t).URL() },
	} {
		for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
			t.Run(fmt.Sprint(name, " ", signal), func(t *testing.T) {
				t.Parallel()
				address := testdb.FreeAddress()
				s := newSite(t, "http://"+address)
				s.env = append(s.env, "STORE="+open(t))
				s.busy.Store(true)
				server := s.start(address, "-store-env", "STORE")
				server.await(`"serving"`)
				want := []string{"job-1", "job-2"}
				for _, job := range want {
					ticket := Caveat(Key, s.location, &caveats.Requester{ID: job}, &caveats.Review{Emails: []string{reviewer}})
					Must(tp.NewClient(FirstParty).Start(t.Context(), Token(ticket)))
				}
				server.signal(signal)
				server.ends(map[syscall.Signal]string{syscall.SIGKILL: "signal: killed", syscall.SIGTERM: success}[signal])

				s.busy.Store(false)
				replicas := []*process{s.start(address, "-store-env", "STORE"), s.start(testdb.FreeAddress(), "-store-env", "STORE")}
				var got []string
				for range want {
					select {
					case message := <-s.hooked:
						got = append(got, message["Requester"].(string))
					case <-time.After(time.Minute):
					}
				}
				for _, replica := range replicas { // each sends what it has queued
					replica.await(`"serving"`)
					replica.signal(syscall.SIGTERM)
					replica.ends(success)
				}
				Equal(t, "notices", slices.Sorted(slices.Values(got)), want)
				Equal(t, "repeats", len(s.hooked), 0)
			})
		}
	}
}
