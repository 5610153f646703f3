package gate_test

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
)

var errDown = errors.New("down")

// A faultyKV calls a hook before and after each operation. The hook's error is the operation's.
type faultyKV struct {
	kv.Store
	hook func(ctx context.Context, operation string) error
}

func (s *faultyKV) Get(ctx context.Context, bucket, key string) ([]byte, error) {
	if err := s.hook(ctx, "get"); err != nil {
		return nil, err
	}
	return s.Store.Get(ctx, bucket, key)
}

func (s *faultyKV) CompareAndSwap(ctx context.Context, bucket, key string, old, value []byte, expires time.Time) (bool, error) {
	operation := "save"
	if value == nil {
		operation = "remove"
	}
	if err := s.hook(ctx, operation); err != nil {
		return false, err
	}
	swapped, err := s.Store.CompareAndSwap(ctx, bucket, key, old, value, expires)
	if lost := s.hook(ctx, "after "+operation); lost != nil {
		return false, lost
	}
	return swapped, err
}

// A waitingAPI is a gate that waits for half a minute, and reviewers who act when told to.
type waitingAPI struct {
	*circle
	store        *faultyKV
	failing      atomic.Pointer[string]       // the operation of the store that fails
	inFront      atomic.Pointer[http.Handler] // a proxy that answers in place of the third party
	toThirdParty atomic.Int32                 // how many requests the two have had
}

func withWait(t *testing.T, name string, test func(*waitingAPI)) {
	inCircle(t, name, func(c *circle) {
		a := &waitingAPI{circle: c}
		a.store = &faultyKV{kv.NewMemory(0), func(_ context.Context, operation string) error {
			if failing := a.failing.Load(); failing != nil && *failing == operation {
				return errDown
			}
			return nil
		}}
		c.decision, c.Wait, c.KV, c.ClientOptions = "", 30*time.Second, a.store, []tp.ClientOption{tp.WithHTTP(c.network.Client())}
		page := c.page
		c.network.Handle(c.ThirdParty, func(w http.ResponseWriter, r *http.Request) {
			a.toThirdParty.Add(1)
			if proxy := a.inFront.Load(); proxy != nil {
				(*proxy).ServeHTTP(w, r)
				return
			}
			page.ServeHTTP(w, r)
		})
		test(a)
	})
}

// start sends a request, and returns once it has been answered or is waiting.
func (a *waitingAPI) start(r *http.Request) <-chan *httptest.ResponseRecorder {
	answer := make(chan *httptest.ResponseRecorder, 1)
	go func() { answer <- a.serve(r) }()
	synctest.Wait()
	return answer
}

// decide answers the newest review.
func (a *waitingAPI) decide(decision string) {
	a.Helper()
	synctest.Wait()
	var link string
	for _, notice := range a.notices.All() {
		if notice.State == approval.Waiting {
			link = notice.URL
		}
	}
	if status := a.press(link, "ops", decision); status >= 400 {
		a.Fatalf("the page answered %d", status)
	}
}

// refused checks an answer that ran nothing, and has no token.
func (a *waitingAPI) refused(w *httptest.ResponseRecorder, status int, says ...string) {
	a.Helper()
	var answer struct {
		Error, Message, Kind, APIVersion, Status string
		Code                                     int
	}
	NoError(a, json.Unmarshal(w.Body.Bytes(), &answer))
	Equal(a, "status of "+answer.Error, w.Code, status)
	Has(a, answer.Error, says...)
	Equal(a, "as kubectl reads it", []any{answer.Message, answer.Kind, answer.APIVersion, answer.Status, answer.Code}, []any{answer.Error, "Status", "v1", "Failure", status})
	Equal(a, "Approval-Required", w.Header().Get("Approval-Required"), "")
	Lacks(a, w.Body.String(), "fm2_")
}

// pending sends a request that is still under review when its wait ends, and returns the link.
func (a *waitingAPI) pending(c call) string {
	a.Helper()
	w := a.send(c, "")
	link := w.Header().Get("Approval-Pending")
	Has(a, link, a.ThirdParty+"/")
	a.refused(w, 503, "has not run", link+" ", "send the same request again")
	Equal(a, "Retry-After", w.Header().Get("Retry-After"), "1")
	return link
}

// takes checks how long something takes on the test's clock.
func (a *waitingAPI) takes(want time.Duration, do func()) {
	a.Helper()
	began := time.Now()
	do()
	Equal(a, "time taken", time.Since(began), want)
}
