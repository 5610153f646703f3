package fleet_test

import (
	"encoding/hex"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// The released commits.
const (
	firstRelease  = "92f32198754e641d8afd335cd3d8d2d1e69674f4"
	secondRelease = "88f72fc8344f281a2317a306b9f80fc2ad845b56" // with reviews
	thirdRelease  = "eb0307589794c7df15f1df56f8dbdba32d5da29b" // with the gate
)

// buildReleased builds testdata/released, with the page in that file, in a copy of the commit.
func buildReleased(t *testing.T, releasedCommit, page string) (program string) {
	dir := checkOut(t, releasedCommit)
	NoError(t, os.CopyFS(filepath.Join(dir, "replica"), os.DirFS("testdata/released")))
	return buildIn(t, dir, "replica/main.go", "replica/"+page)
}

// checkOut copies a commit into a new folder.
func checkOut(t *testing.T, commit string) (dir string) {
	if exec.Command("git", "cat-file", "-e", commit+"^{commit}").Run() != nil {
		t.Skip("this checkout lacks the released commit")
	}
	dir = t.TempDir()
	runIn(t, "../../..", "git", "archive", "-o", filepath.Join(dir, "released.tar"), commit)
	runIn(t, dir, "tar", "-xf", "released.tar")
	return dir
}

func buildIn(t *testing.T, dir string, sources ...string) (program string) {
	program = filepath.Join(t.TempDir(), "released.exe")
	runIn(t, dir, "go", append([]string{"build", "-buildvcs=false", "-o", program}, sources...)...)
	return program
}

func runIn(t *testing.T, dir, name string, args ...string) {
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
}

// A mixed fleet is a released replica and a new one, behind a proxy that is told
// which of them gets init requests, and which polls.
type mixed struct {
	location, released, current string
	inits, polls                atomic.Value // an address each
	stillPending                chan struct{}
	board                       board
}

func startMixed(t *testing.T, db database, program string) *mixed {
	m := &mixed{stillPending: make(chan struct{}, 1)}
	front := httptest.NewServer(Buffered(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			to := &m.polls
			if r.In.URL.Path == tp.InitPath {
				to = &m.inits
			}
			r.Out.URL.Scheme, r.Out.URL.Host = "http", to.Load().(string)
			r.Out.Header.Set("Prefer", "wait=1")
		},
		ModifyResponse: func(resp *http.Response) error {
			if resp.StatusCode == http.StatusAccepted {
				select {
				case m.stillPending <- struct{}{}:
				default:
				}
			}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	}))
	t.Cleanup(front.Close)
	m.location = front.URL
	// The released replica goes first, so the table is the one that it creates.
	m.released = Launch(t, exec.Command(program, db.url, m.location, hex.EncodeToString(key)), `listening on (\S+)`)[0]
	m.board.kv = db.openKV()
	m.current = startReplica(t, db, m.location, m.board.routes).address
	return m
}

func (m *mixed) route(inits, polls string) {
	m.inits.Store(inits)
	m.polls.Store(polls)
}

// expectPending waits for a poll that began after the call to be told to wait.
func (m *mixed) expectPending(t *testing.T, f *fetch) {
	t.Helper()
	for range 3 { // one answer may be waiting, and one on its way
		select {
		case <-m.stillPending:
		case <-f.done:
			t.Fatalf("the flow is over: %v", f.err)
		}
	}
}

func TestBesideTheFirstRelease(t *testing.T) {
	Long(t)
	program := buildReleased(t, firstRelease, "plain.go")
	eachSharedDatabase(t, func(t *testing.T, db database) {
		m := startMixed(t, db, program)

		t.Run("any step of a plain flow on either", func(t *testing.T) {
			either := []string{m.released, m.current}
			for i := range 16 {
				m.route(either[i&1], either[i>>1&1])
				f := startFetch(t, m.location)
				if i>>3 == 0 {
					f.press(t, either[i>>2&1], "anybody", "approve")
					<-f.done
					NoError(t, f.err)
					Equal(t, "tokens", len(TokensOf(f.header)), 2)
				} else {
					f.press(t, either[i>>2&1], "anybody", "deny")
					<-f.done
					ErrorHas(t, f.err, "denied")
				}
			}
		})

		t.Run("a review is stored and polled by the release, which cannot decide it", func(t *testing.T) {
			m.route(m.released, m.released)
			f := startFetch(t, m.location, byOncall(2))
			for _, step := range [][2]string{{"requester", "ask"}, {"first", "approve"}, {"second", "approve"}} {
				for _, decision := range []string{"approve", "deny", "ask"} {
					Equal(t, "status of "+decision+" on the release", f.post(m.released, step[0], decision), http.StatusForbidden)
				}
				m.expectPending(t, f)
				f.press(t, m.current, step[0], step[1])
			}
			Equal(t, "approvers", f.approvers(t), []string{"first", "second"})
		})

		t.Run("a review's denial is polled through the release", func(t *testing.T) {
			m.route(m.current, m.released)
			f := startFetch(t, m.location, byOncall(1))
			f.press(t, m.current, "requester", "ask")
			f.press(t, m.current, "objector", "deny")
			<-f.done
			ErrorHas(t, f.err, "objector")
		})
	})
}

func TestBesideTheSecondRelease(t *testing.T) {
	Long(t)
	program := buildReleased(t, secondRelease, "reviews.go")
	eachSharedDatabase(t, func(t *testing.T, db database) {
		m := startMixed(t, db, program)
		m.route(m.released, m.released)
		store, _ := db.open()

		t.Run("a review that it began finishes on either", func(t *testing.T) {
			either := []string{m.released, m.current}
			for i := range 4 {
				f := startFetch(t, m.location, byOncall(2))
				f.press(t, m.released, "requester", "ask")
				f.press(t, either[i&1], "first", "approve")
				f.press(t, either[i>>1], "second", "approve")
				Equal(t, "approvers", f.approvers(t), []string{"first", "second"})
			}
		})

		t.Run("it refuses a review that ours began, and leaves it whole", func(t *testing.T) {
			f := startFetch(t, m.location, byOncall(2))
			stored := func() *tp.StoreData {
				return Must(store.GetByUserSecret(t.Context(), strings.TrimPrefix(f.page, string(pages))))
			}
			for _, step := range [][2]string{{"requester", "ask"}, {"first", "approve"}} {
				f.press(t, m.current, step[0], step[1])
				before := stored()
				for _, press := range [][2]string{{"second", "approve"}, {"second", "deny"}, {"second", "ask"}, {"requester", "withdraw"}} {
					Equal(t, "status of "+press[1]+" on the release", f.post(m.released, press[0], press[1]), http.StatusInternalServerError)
				}
				Equal(t, "what is stored", stored(), before)
			}
			f.press(t, m.current, "second", "approve")
			Equal(t, "approvers", f.approvers(t), []string{"first", "second"})
		})
	})
}
