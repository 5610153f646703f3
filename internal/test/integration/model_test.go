package integration_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A modelFlow is what the documentation says of a flow.
type modelFlow struct {
	OpenFlow
	expires   time.Time
	result    string // "", "approved", or a refusal's message
	collected bool
	key       string
	// A full store may reclaim a collected flow, after which it is simply gone.
	mayBeGone bool
}

func (f *modelFlow) exists() bool { return time.Now().Before(f.expires) }
func (f *modelFlow) live() bool   { return f.exists() && !f.collected }

type model struct {
	*testing.T
	rand   *rand.Rand
	server *tp.TP
	flows  []*modelFlow
}

const modelRoom = 6

func TestFlowsAgainstAModel(t *testing.T) {
	for seed := range uint64(40) {
		Subtest(t, fmt.Sprint("seed ", seed), func(t *testing.T, _ *Network) {
			m := &model{T: t, rand: rand.New(rand.NewPCG(seed, 0))}
			m.server = &tp.TP{Location: Location, Key: Key, Store: Must(tp.NewMemoryStore(Pages, modelRoom))}
			m.start()
			for step := 0; step < 400 && !t.Failed(); step++ {
				f := m.flows[max(len(m.flows)-1-m.rand.IntN(10), 0)]
				switch m.rand.IntN(9) {
				case 0, 1:
					m.start()
				case 2, 3:
					m.decide(f, fmt.Sprint("refusal ", step))
				case 4, 5, 6:
					m.poll(f)
				case 7:
					page := m.server.UserRequestMiddleware(Respond(200, ""))
					Equal(t, "page is served", Call(page, "GET", "/user/"+f.User, "").Code == 200, f.live())
				default:
					time.Sleep([]time.Duration{1, 30, 59, 60, 420, 870}[m.rand.IntN(6)] * time.Second)
				}
			}
		})
	}
}

func (m *model) start() {
	live, stored := 0, 0
	for _, f := range m.flows {
		if f.live() {
			live++
		}
		if f.exists() {
			stored++
		}
	}
	if live == modelRoom {
		w := CallInit(m.server, InitBody(Caveat(Key, Location)), func(w http.ResponseWriter, r *http.Request) { m.server.RespondPoll(w, r) })
		Equal(m, "init when full", w.Code, 503)
		return
	}
	for _, f := range m.flows {
		f.mayBeGone = f.mayBeGone || f.collected && stored >= modelRoom
	}
	f := &modelFlow{OpenFlow: StartFlow(m.server), expires: time.Now().Add(15 * time.Minute)}
	Equal(m, "init with room succeeds", f.User != "", true)
	m.flows = append(m.flows, f)
}

func (m *model) decide(f *modelFlow, result string) {
	var err error
	switch ctx := m.Context(); m.rand.IntN(4) {
	case 0:
		result, err = "approved", m.server.DischargePoll(ctx, f.Poll)
	case 1:
		result, err = "approved", m.server.DischargeUserInteractive(ctx, f.User)
	case 2:
		err = m.server.AbortPoll(ctx, f.Poll, result)
	default:
		err = m.server.AbortUserInteractive(ctx, f.User, result)
	}
	Equal(m, "not found", errors.Is(err, tp.ErrNotFound), !f.live())
	if !f.mayBeGone {
		Equal(m, "already decided", errors.Is(err, tp.ErrAlreadyDecided), f.exists() && f.result != "")
	}
	if f.live() && f.result == "" {
		NoError(m, err)
		if f.result = result; time.Until(f.expires) < time.Minute {
			f.expires = time.Now().Add(time.Minute)
		}
	}
}

func (m *model) poll(f *modelFlow) {
	key := []string{"", "a", "b"}[m.rand.IntN(3)]
	w := CallPoll(m.server, f.Poll, "Idempotency-Key", key)
	switch {
	case !f.exists(), f.collected && (key == "" || key != f.key), f.mayBeGone && w.Code == 404:
		Equal(m, "poll of a flow that is gone", w.Code, 404)
		return
	case f.result == "":
		Equal(m, "undecided poll", w.Code, 202)
		return
	case strings.HasPrefix(f.result, "refusal"):
		Equal(m, "answer", AnswerOf(w), WireAnswer{Error: f.result})
	default:
		NoError(m, Verify(Header(f.Token, AnswerOf(w).Discharge)))
	}
	if !f.collected {
		f.collected, f.key, f.expires = true, key, time.Now().Add(time.Minute)
	}
}
