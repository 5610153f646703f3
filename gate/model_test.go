package gate_test

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/internal/store/ledger"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
)

// A model is two replicas of a gate, with stores and a third party that fail at random.
type model struct {
	t      *testing.T
	client *http.Client
	store  kv.Store
	spent  *ledger.Memory

	mu       sync.Mutex
	random   *rand.Rand
	faults   bool
	replicas [2]*replica
	approved map[string]string // what reviewers were shown, by the approval's ID
	ran      map[string]bool
	statuses map[int]int
}

type replica struct {
	*gate.Gate
	handler http.Handler
	alive   context.Context
	kill    context.CancelFunc
}

// A modelCall is in the context of each request.
type modelCall struct {
	leave context.CancelFunc
	ran   bool
}

type modelCallKey struct{}

func (m *model) intN(n int) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.random.IntN(n)
}

func (m *model) upTo(d time.Duration) time.Duration { return time.Duration(m.intN(int(d))) }

func (m *model) fails(percent int) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.faults && m.random.IntN(100) < percent
}

// step is a moment at which time passes, the caller may leave, and the operation may fail.
func (m *model) step(ctx context.Context, r *replica) error {
	time.Sleep(m.upTo(20 * time.Millisecond))
	if m.fails(1) {
		time.Sleep(m.upTo(15 * time.Second)) // long enough for a claim to run out
	}
	if m.fails(3) {
		ctx.Value(modelCallKey{}).(*modelCall).leave()
	}
	if r.alive.Err() != nil || m.fails(6) {
		return errDown
	}
	return nil
}

type modelLedger struct {
	*model
	*replica
}

func (l modelLedger) Spend(ctx context.Context, id string, until time.Time) (bool, error) {
	if err := l.step(ctx, l.replica); err != nil {
		return false, err
	}
	first, err := l.spent.Spend(context.Background(), id, until)
	if lost := l.step(ctx, l.replica); lost != nil {
		return false, lost
	}
	return first, err
}

func (m *model) newReplica() *replica {
	r := &replica{Gate: newGate()}
	r.alive, r.kill = context.WithCancel(context.Background())
	r.Wait, r.Lifetime, r.ClientOptions = 20*time.Second, 3*time.Minute, []tp.ClientOption{tp.WithHTTP(m.client)}
	r.Ledger, r.KV = modelLedger{m, r}, &faultyKV{m.store, func(ctx context.Context, _ string) error { return m.step(ctx, r) }}
	r.handler = r.Require(onCall)(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
		id, _ := gate.Approval(req)
		what := fmt.Sprintf("%s: DELETE /db/orders Body, 1 bytes:\n%s", req.Header.Get("Caller"), Must(io.ReadAll(req.Body)))
		m.mu.Lock()
		defer m.mu.Unlock()
		Equal(m.t, "what was approved", m.approved[id], what)
		Equal(m.t, "ran twice", m.ran[id], false)
		Equal(m.t, "why the caller left", req.Context().Err(), nil)
		m.ran[id], req.Context().Value(modelCallKey{}).(*modelCall).ran = true, true
	}))
	return r
}

// review is the third party. It approves most requests after a while, and denies or ignores the rest.
func (m *model) review(third *tp.TP, reviews *sync.WaitGroup) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ticket := macaroon.NewCaveatSet(Must(tp.CaveatsFromRequest(r))...)
		action, caller := macaroon.GetCaveats[*caveats.Action](ticket)[0], macaroon.GetCaveats[*caveats.Requester](ticket)[0]
		secret := third.RespondPoll(w, r)
		reviews.Go(func() {
			time.Sleep(m.upTo(40 * time.Second))
			switch {
			case m.fails(10):
			case m.fails(10):
				_ = third.AbortPoll(context.Background(), secret, "no")
			default:
				m.mu.Lock()
				m.approved[action.ID] = caller.ID + ": " + action.Summary + " " + action.Detail
				m.mu.Unlock()
				_ = third.DischargePoll(context.Background(), secret, vouched)
			}
		})
	}
}

// call sends one of four requests to either replica, and may leave before the answer.
func (m *model) call(request int) int {
	m.mu.Lock()
	r := m.replicas[m.random.IntN(2)]
	m.mu.Unlock()
	state := new(modelCall)
	ctx, leave := context.WithCancel(context.WithValue(r.alive, modelCallKey{}, state))
	defer leave()
	if state.leave = leave; m.fails(30) {
		defer time.AfterFunc(m.upTo(20*time.Second), leave).Stop()
	}
	c, w := dropOrders(), httptest.NewRecorder()
	c.body, c.header["Caller"] = fmt.Sprint(request%2), []string{fmt.Sprint(request / 2)}
	r.handler.ServeHTTP(w, c.request("").WithContext(ctx))
	Equal(m.t, "a success is a run", w.Code < 400, state.ran)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.statuses[w.Code]++
	return w.Code
}

func (m *model) restart(i int) {
	next := m.newReplica()
	m.mu.Lock()
	old := m.replicas[i]
	m.replicas[i] = next
	m.mu.Unlock()
	if old != nil && m.fails(50) {
		old.kill()
	} else if old != nil {
		old.Drain()
	}
}

func TestNothingRunsTwiceUnapprovedOrUnattended(t *testing.T) {
	statuses := map[int]int{}
	for seed := range uint64(12) {
		Subtest(t, fmt.Sprint("seed ", seed), func(t *testing.T, n *Network) {
			m := &model{
				t: t, client: n.Client(), store: kv.NewMemory(0), spent: ledger.NewMemory(10_000), random: rand.New(rand.NewPCG(25, seed)),
				faults: true, approved: map[string]string{}, ran: map[string]bool{}, statuses: statuses,
			}
			var callers, reviews sync.WaitGroup
			third := NewTP()
			handler := third.Handler(m.review(third, &reviews), nil)
			n.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
				if m.fails(3) {
					handler.ServeHTTP(httptest.NewRecorder(), r) // and the answer is lost
				} else if !m.fails(3) {
					handler.ServeHTTP(w, r)
					return
				}
				w.WriteHeader(http.StatusBadGateway)
			})
			m.restart(0)
			m.restart(1)
			for caller := range 10 {
				callers.Go(func() {
					for range 15 {
						time.Sleep(m.upTo(10 * time.Second))
						if m.call(caller % 4); m.fails(5) {
							m.restart(m.intN(2))
						}
					}
				})
			}
			callers.Wait()

			m.mu.Lock()
			m.faults = false
			m.mu.Unlock()
			for request := range 4 {
				for try := 0; m.call(request) != 200; try++ {
					if time.Sleep(time.Minute); try == 8 {
						t.Fatalf("request %d is stuck, though nothing fails any more", request)
					}
				}
			}
			reviews.Wait()
			time.Sleep(time.Minute)
		})
	}
	for status, least := range map[int]int{200: 150, 403: 20, 409: 50, 503: 300} {
		Equal(t, fmt.Sprintf("enough of status %d in %v", status, statuses), statuses[status] >= least, true)
	}
	Equal(t, "kinds of status", len(statuses), 4)
}
