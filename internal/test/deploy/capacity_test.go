package deploy_test

import (
	"net/http"
	"sync"
	"sync/atomic"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

// It is not parallel, so that the tests with short timeouts do not run under its load.
func TestManyClientsWait(t *testing.T) {
	Long(t)
	const clients, atOnce = 2000, 8
	for _, name := range []string{"nginx", "haproxy"} {
		t.Run(name, func(t *testing.T) {
			s := startSite(t, name)
			var held atomic.Int32
			s.wrap(func(w http.ResponseWriter, r *http.Request, routes http.Handler) {
				if r.Method == http.MethodGet && r.Header.Get("Prefer") != "" {
					held.Add(1)
					defer held.Add(-1)
				}
				routes.ServeHTTP(w, r)
			})
			c, ready := s.crowd(), make(chan struct{})
			defer func() {
				close(ready)
				c.clients.Wait()
				Equal(t, "flows that finished", c.finished.Load(), clients)
			}()
			var arrivals sync.WaitGroup
			for range atOnce {
				arrivals.Go(func() {
					for i := 0; i < clients/atOnce && !t.Failed(); i++ {
						<-c.fetch(ready)
					}
				})
			}
			arrivals.Wait()
			Eventually(t, "every client's poll is held at once", func() bool { return held.Load() == clients })
			s.startFlow() // and there is room for one more
		})
	}
}
