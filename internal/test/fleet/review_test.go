package fleet_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
)

// A board serves the approval page on replicas, and keeps what they all notify.
type board struct {
	notices Recorder[approval.Request]
	kv      kv.Store // if there is an inbox
}

func (b *board) routes(server *tp.TP) http.Handler { return b.page(server).Handler() }

// page signs in whoever the header Person names, as one of the group "oncall".
func (b *board) page(server *tp.TP) *approval.Page {
	return &approval.Page{
		TP: server, KV: b.kv,
		Identify: func(r *http.Request) (*approval.Visitor, error) {
			id := r.Header.Get("Person")
			return &approval.Visitor{ID: id, Name: id, Access: &caveats.Person{ID: id, Email: id + "@example.com", Groups: []string{"oncall"}}}, nil
		},
		Describe: approval.Describe,
		Caveats:  approval.ValidFor(time.Hour),
		Attest:   true,
		Notify: func(_ context.Context, r approval.Request) error {
			b.notices.Add(r)
			return nil
		},
	}
}

// history returns the notices of one page in the order of their changes, which
// two replicas need not send them in.
func (b *board) history(page string) []approval.Request {
	notices := slices.DeleteFunc(b.notices.All(), func(r approval.Request) bool { return !strings.HasSuffix(r.URL, page) })
	rank := func(r approval.Request) int {
		if r.State == approval.Waiting {
			return len(r.ApprovedBy)
		}
		return 100
	}
	slices.SortFunc(notices, func(a, b approval.Request) int { return rank(a) - rank(b) })
	return notices
}

// A fetch is a client that waits for its discharge.
type fetch struct {
	page string // its path
	done chan struct{}

	header string
	err    error
	at     time.Time
}

func startFetch(t testing.TB, location string, conditions ...macaroon.Caveat) *fetch {
	t.Helper()
	f, shown := &fetch{done: make(chan struct{})}, make(chan string, 1)
	client := tp.NewClient(FirstParty, tp.WithUserURLCallback(func(_ context.Context, link string) error {
		shown <- Must(url.Parse(link)).Path
		return nil
	}))
	go func() {
		defer close(f.done)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		f.header, f.err = client.FetchDischargeTokens(ctx, Token(Caveat(key, location, conditions...)))
		f.at = time.Now()
	}()
	select {
	case f.page = <-shown:
	case <-f.done:
		t.Fatalf("no flow began: %v", f.err)
	}
	return f
}

func byOncall(approvals int) *caveats.Review {
	return &caveats.Review{Approvals: approvals, Groups: []string{"oncall"}}
}

// post presses a button of the page on the replica at address, and follows any
// redirect there. It returns the status, or zero if there was no answer.
func (f *fetch) post(address, person, decision string) int {
	form := url.Values{"decision": {decision}, "reason": {"a release"}}
	r := Must(http.NewRequest("POST", "http://"+address+f.page, strings.NewReader(form.Encode())))
	r.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Sec-Fetch-Site": {"same-origin"}, "Person": {person}}
	resp, err := http.DefaultClient.Do(r)
	if err != nil {
		return 0
	}
	_, _ = io.Copy(io.Discard, resp.Body)
	Check(resp.Body.Close())
	return resp.StatusCode
}

func (f *fetch) press(t testing.TB, address, person, decision string) {
	t.Helper()
	if status := f.post(address, person, decision); status != http.StatusOK {
		t.Fatalf("%s pressed %s, and got %d", person, decision, status)
	}
}

// approvers waits for the discharge, and returns whom it names.
func (f *fetch) approvers(t testing.TB) []string {
	t.Helper()
	<-f.done
	NoError(t, f.err)
	tokens := Must(macaroon.Parse(f.header))
	verified, err := Must(macaroon.Decode(tokens[0])).Verify(SigningKey, tokens[1:], map[string][]macaroon.EncryptionKey{
		Must(macaroon.Decode(tokens[1])).Location: {key},
	})
	NoError(t, err)
	vouched := macaroon.GetCaveats[*caveats.Vouched](verified)
	if len(vouched) != 1 {
		t.Fatalf("the discharge has %d attestations", len(vouched))
	}
	return vouched[0].ApprovedBy
}

// expectHistory checks that the request and each vote were notified once, each
// with all the votes before it, and then the end.
func expectHistory(t *testing.T, history []approval.Request, end approval.State) (approvers []string) {
	t.Helper()
	if len(history) < 2 {
		t.Fatalf("notices: %+v", history)
	}
	last := history[len(history)-1]
	Equal(t, "last notice", last.State, end)
	waiting := len(last.ApprovedBy)
	if end != approval.Approved {
		waiting++
	}
	if len(history) != waiting+1 {
		t.Fatalf("%d notices for %d votes: %+v", len(history), len(last.ApprovedBy), history)
	}
	for i, notice := range history[:waiting] {
		if notice.State != approval.Waiting || !slices.Equal(notice.ApprovedBy, last.ApprovedBy[:i]) {
			t.Errorf("notice %d is %+v, and the votes were %v", i, notice, last.ApprovedBy)
		}
	}
	Equal(t, "different voters", len(slices.Compact(slices.Sorted(slices.Values(last.ApprovedBy)))), len(last.ApprovedBy))
	Equal(t, "the requester counted", slices.Contains(last.ApprovedBy, "requester"), false)
	return last.ApprovedBy
}

func TestVotesRace(t *testing.T) {
	eachSharedDatabase(t, func(t *testing.T, db database) {
		b := new(board)
		first := startReplica(t, db, "", b.routes)
		replicas := []*replica{first, startReplica(t, db, first.Location, b.routes)}

		// race has each person press their button on both replicas at once.
		race := func(approvals, reviewers int, others map[string]string) *fetch {
			f := startFetch(t, first.Location, byOncall(approvals))
			var voters sync.WaitGroup
			for _, r := range replicas {
				voters.Go(func() { Equal(t, "status of asking", f.post(r.address, "requester", "ask"), http.StatusOK) })
			}
			voters.Wait()
			start := make(chan struct{})
			vote := func(person, decision string) {
				for _, r := range replicas {
					voters.Go(func() {
						<-start
						if status := f.post(r.address, person, decision); status == 0 || status >= 500 {
							t.Errorf("%s pressed %s, and got %d", person, decision, status)
						}
					})
				}
			}
			for person, decision := range others {
				vote(person, decision)
			}
			for i := range reviewers {
				vote(fmt.Sprint("reviewer", i), "approve")
			}
			close(start)
			voters.Wait()
			return f
		}

		for range 3 {
			for _, c := range []struct{ approvals, reviewers int }{{10, 10}, {3, 8}} {
				f := race(c.approvals, c.reviewers, map[string]string{"requester": "approve"})
				approvers := expectHistory(t, b.history(f.page), approval.Approved)
				Equal(t, "votes", len(approvers), c.approvals)
				Equal(t, "approvers in the discharge", f.approvers(t), approvers)
			}

			// One short, however often each votes, so the denial finds it open.
			f := race(6, 5, map[string]string{"requester": "approve"})
			f.press(t, first.address, "objector", "deny")
			Equal(t, "votes", len(expectHistory(t, b.history(f.page), approval.Denied)), 5)

			f = race(2, 2, map[string]string{"objector": "deny"})
			if <-f.done; f.err == nil {
				Equal(t, "approvers in the discharge", f.approvers(t), expectHistory(t, b.history(f.page), approval.Approved))
			} else {
				ErrorHas(t, f.err, "objector")
				expectHistory(t, b.history(f.page), approval.Denied)
			}
		}
	})
}

// A doomed store ends its replica at the write that decides a flow.
type doomed struct {
	tp.NoteStore
	afterWriting bool
	die          func()
}

func (d doomed) SwapByUserSecret(ctx context.Context, userSecret string, note []byte, data *tp.StoreData, lifetime time.Duration) error {
	if data.ResponseStatus == 0 {
		return d.NoteStore.SwapByUserSecret(ctx, userSecret, note, data, lifetime)
	}
	if d.afterWriting {
		Check(d.NoteStore.SwapByUserSecret(ctx, userSecret, note, data, lifetime))
	}
	d.die()
	panic(http.ErrAbortHandler)
}

func TestReplicaDiesAtTheLastVote(t *testing.T) {
	eachSharedDatabase(t, func(t *testing.T, db database) {
		for name, afterWriting := range map[string]bool{"before its write": false, "after its write": true} {
			t.Run(name, func(t *testing.T) {
				b, lb := new(board), &balancer{results: map[string][]string{}}
				front := httptest.NewUnstartedServer(lb.handler(http.DefaultTransport))
				location := "http://" + front.Listener.Addr().String()
				victim, survivor := startReplica(t, db, location, b.routes), startReplica(t, db, location, b.routes)
				victim.Store = doomed{victim.Store.(tp.NoteStore), afterWriting, func() { _ = victim.http.Close(); victim.sever() }}
				lb.replicas = []*replica{victim, survivor} // the init goes to the survivor, and the first poll to the victim
				front.Start()
				t.Cleanup(front.Close)

				f := startFetch(t, location, byOncall(2))
				f.press(t, victim.address, "requester", "ask")
				f.press(t, victim.address, "first", "approve")
				Equal(t, "status of the last vote", f.post(victim.address, "second", "approve"), 0)
				if afterWriting {
					f.approvers(t) // with no more help from anybody
				} else {
					pending := Must(survivor.Store.GetByUserSecret(t.Context(), strings.TrimPrefix(f.page, string(pages))))
					Equal(t, "status of the flow", pending.ResponseStatus, 0)
				}
				f.press(t, survivor.address, "second", "approve") // the reviewer saw no answer, and tries again
				Equal(t, "approvers", f.approvers(t), []string{"first", "second"})
				if history := b.history(f.page); afterWriting {
					Equal(t, "notices, less the one that died with its replica", len(history), 2)
				} else {
					expectHistory(t, history, approval.Approved)
				}
			})
		}
	})
}

// BenchmarkLastVoteToDischarge times from the start of the last reviewer's POST to
// one replica until the client, whose poll another holds, has its discharge.
func BenchmarkLastVoteToDischarge(b *testing.B) {
	eachDatabase(b, func(b *testing.B, db database) {
		routes := new(board).routes
		holder := startReplica(b, db, "", routes)
		decider := startReplica(b, db, holder.Location, routes)
		Eventually(b, "each replica listens", func() bool { return db.listeners() == 2 })
		var times []time.Duration
		for b.Loop() {
			f := startFetch(b, holder.Location, byOncall(2))
			f.press(b, holder.address, "requester", "ask")
			f.press(b, holder.address, "first", "approve")
			time.Sleep(5 * time.Millisecond) // for the poll to be held again
			start := time.Now()
			f.press(b, decider.address, "second", "approve")
			Equal(b, "approvers", len(f.approvers(b)), 2)
			times = append(times, f.at.Sub(start))
		}
		reportPercentiles(b, times)
	})
}
