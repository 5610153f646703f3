package inbox_test

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/approval/internal/inbox"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/store/sealed"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
)

var (
	key      = []byte("a key for the inbox's fixture 01")
	otherKey = []byte("another key, which replaces that")
	reviewer = visitor("ops", "ops@example.com", "on-call")
)

func visitor(id, email string, groups ...string) review.Actor {
	person := caveats.Person{ID: id, Email: email, Groups: groups}
	return review.Actor{Party: review.Party{ID: id, Person: person}, Access: &person}
}

// A fixture is a kv.Store that can fail, and flows that are pending until their deadlines.
type fixture struct {
	*testing.T
	kv.Store
	down   atomic.Bool
	lists  atomic.Int64
	writes Recorder[kv.Entry]
	flows  sync.Map // notes, by user secret
	lapses Recorder[inbox.Outcome]
	asked  int
}

func inBubble(t *testing.T, test func(*fixture)) {
	synctest.Test(t, func(t *testing.T) { test(&fixture{T: t, Store: kv.NewMemory(0)}) })
}

func (f *fixture) CompareAndSwap(ctx context.Context, bucket, key string, old, value []byte, expires time.Time) (bool, error) {
	if f.down.Load() {
		return false, errors.New("the store is down")
	}
	f.writes.Add(kv.Entry{Bucket: bucket, Key: key, Value: value})
	return f.Store.CompareAndSwap(ctx, bucket, key, old, value, expires)
}

func (f *fixture) List(ctx context.Context, buckets []string, after string, limit int) ([]kv.Entry, error) {
	f.lists.Add(1)
	return f.Store.List(ctx, buckets, after, limit)
}

func (f *fixture) replica(keys ...[]byte) *inbox.Inbox {
	return Must(inbox.New(inbox.Config{
		Location: "https://tp.example.com/", KV: f, Keys: keys, History: 24 * time.Hour, Grace: time.Minute,
		OnLapse: func(it inbox.Item) { f.lapses.Add(it.Outcome) }, OnError: func(error) {},
		ReadFlow: func(_ context.Context, userSecret string) (*review.Note, flow.Outcome, error) {
			if n, ok := f.flows.Load(userSecret); ok && time.Now().Before(n.(*review.Note).Deadline) {
				return n.(*review.Note), "", nil
			}
			return nil, "", flow.ErrNotFound
		},
	}))
}

// newItem begins a review that the group on-call has an hour to answer.
func (f *fixture) newItem(requester, summary string) inbox.Item {
	f.asked++
	userSecret := fmt.Sprint("secret-", f.asked)
	asker := &caveats.Requester{ID: requester, Email: requester + "@example.com"}
	note := &review.Note{Visitor: review.PartyOf(asker), Link: "https://tp.example.com/" + userSecret, Deadline: time.Now().Add(time.Hour)}
	f.flows.Store(userSecret, note)
	return inbox.NewItem(userSecret, []macaroon.Caveat{
		asker, &caveats.Review{Groups: []string{"on-call"}}, &caveats.Action{Service: "db", Summary: summary, Detail: "DETAIL"},
	}, note)
}

func (f *fixture) save(in *inbox.Inbox, items ...inbox.Item) {
	f.Helper()
	for _, it := range items {
		in.Save(it)
	}
	NoError(f, in.Flush(f.Context()))
}

func (f *fixture) list(in *inbox.Inbox, q inbox.Query) inbox.List {
	Equal(f, "the query is valid", q.Valid(), true)
	list := Must(in.List(f.Context(), reviewer, q))
	synctest.Wait()
	return list
}

// allWaiting follows every cursor, and counts how often each review is shown.
func (f *fixture) allWaiting(in *inbox.Inbox, q inbox.Query, shown map[string]int) {
	list := f.list(in, q)
	for _, row := range list.Waiting {
		shown[row.UserSecret]++
	}
	for _, more := range list.More {
		f.allWaiting(in, inbox.Query{Requester: more.Cursor}, shown)
	}
	if list.NextWaiting != "" {
		f.allWaiting(in, inbox.Query{Waiting: list.NextWaiting}, shown)
	}
}

func TestAFloodHidesNobodyElse(t *testing.T) {
	inBubble(t, func(f *fixture) {
		in := f.replica(key)
		for range 1300 {
			f.save(in, f.newItem("flooder", "again"))
		}
		time.Sleep(time.Minute)
		for i := range 9 { // whose hashes lie on both sides of the flooder's
			f.save(in, f.newItem(fmt.Sprint("person", i), "once"))
		}
		f.lists.Store(0)
		list := f.list(in, inbox.Query{})
		Equal(t, "round trips: into the flood, past it, the history and the items", f.lists.Load(), 4)
		atTheTop := map[string]bool{}
		for _, row := range list.Waiting[:10] {
			atTheTop[row.Note.Visitor.ID] = true
		}
		Equal(t, "requesters in the first ten rows", len(atTheTop), 10)
		Equal(t, "rows", len(list.Waiting), 9+20)
		Equal(t, "who has more", list.More[0].Note.Visitor.ID, "flooder")
	})
}

func TestPagesShowEachWaitingReviewOnce(t *testing.T) {
	for _, c := range []struct{ requesters, each int }{{1, 300}, {1, 301}, {2, 650}, {330, 1}, {20, 21}, {17, 20}} {
		inBubble(t, func(f *fixture) {
			in := f.replica(key)
			for i := range c.requesters * c.each {
				f.save(in, f.newItem(fmt.Sprint("person", i%c.requesters), "x"))
			}
			shown := map[string]int{}
			f.allWaiting(in, inbox.Query{}, shown)
			Equal(t, fmt.Sprint("reviews shown of ", c), len(shown), c.requesters*c.each)
			for userSecret, times := range shown {
				Equal(t, "times shown of "+userSecret, times, 1)
			}
		})
	}
}

func TestHistoryComesInPagesAndEnds(t *testing.T) {
	inBubble(t, func(f *fixture) {
		in := f.replica(key)
		var want, got []string
		for range 70 {
			it := f.newItem("dev", "x")
			time.Sleep(time.Second)
			f.save(in, it, it.End(inbox.Approved, time.Now()))
			want = slices.Insert(want, 0, it.UserSecret)
		}
		time.Sleep(2 * time.Hour) // past the deadlines, at which they were first listed
		for q := (inbox.Query{}); len(got) == 0 || q.Ended != ""; {
			list := f.list(in, q)
			for _, row := range list.Ended {
				got = append(got, row.UserSecret)
			}
			q.Ended = list.NextEnded
		}
		Equal(t, "history", got, want)
		Equal(t, "lapses", f.lapses.Count(), 0)

		shorter := f.replica(key)
		shorter.History = time.Hour
		Equal(t, "rows with a shorter history", len(f.list(shorter, inbox.Query{}).Ended), 0)
		Equal(t, "the link with a shorter history", Must(shorter.Find(f.Context(), want[0])), nil)

		time.Sleep(22 * time.Hour)
		for _, e := range f.writes.All() {
			Equal(t, "a value after the history", Must(f.Get(f.Context(), e.Bucket, e.Key)), nil)
		}
	})
}

func TestTheSaveThatKnowsMostWins(t *testing.T) {
	inBubble(t, func(f *fixture) {
		in, now := f.replica(key), time.Now()
		stages := func(it inbox.Item) []inbox.Item {
			voted := it
			voted.Note.Votes = []review.Vote{{By: reviewer.Party}}
			return []inbox.Item{
				it, voted, it.Discover(inbox.PresumedLapsed, now), it.Discover(inbox.Unknown, now), it.Discover(inbox.Lapsed, now),
				it.Discover(inbox.Approved, now.Add(time.Second)), it.End(inbox.Approved, now),
			}
		}
		for later := range 7 {
			for earlier := range later {
				for _, order := range [][2]int{{earlier, later}, {later, earlier}} {
					all := stages(f.newItem("dev", "x"))
					f.save(in, all[order[0]])
					f.save(in, all[order[1]])
					reader := f.replica(key)
					reader.ReadFlow = func(context.Context, string) (*review.Note, flow.Outcome, error) { return nil, "", nil }
					got, want := Must(reader.Find(f.Context(), all[0].UserSecret)), all[later]
					Equal(t, fmt.Sprint("after ", order), []any{got.Outcome, got.Discovered, len(got.Note.Votes)},
						[]any{want.Outcome, want.Discovered, len(want.Note.Votes)})
				}
			}
		}
	})
}

func TestALapseIsToldOnce(t *testing.T) {
	for want, lastSeen := range map[inbox.Outcome]time.Duration{inbox.Lapsed: 59 * time.Second, inbox.PresumedLapsed: time.Minute} {
		inBubble(t, func(f *fixture) {
			it := f.newItem("dev", "x")
			f.save(f.replica(key), it)
			time.Sleep(time.Hour)
			var replicas sync.WaitGroup
			for range 8 {
				replicas.Go(func() {
					in := f.replica(key)
					in.SawPending(it.UserSecret, time.Now().Add(-lastSeen))
					list := Must(in.List(f.Context(), reviewer, inbox.Query{}))
					Equal(t, "waiting", len(list.Waiting), 0)
					Equal(t, "outcome", list.Ended[0].Outcome, want)
				})
			}
			replicas.Wait()
			synctest.Wait()
			Equal(t, "lapses", f.lapses.All(), []inbox.Outcome{want})
		})
	}
}

func TestAFailedSaveIsTriedAgain(t *testing.T) {
	inBubble(t, func(f *fixture) {
		in := f.replica(key)
		f.down.Store(true)
		in.Save(f.newItem("dev", "x"))
		in.Save(f.newItem("dev", "y"))
		ErrorHas(t, in.Flush(f.Context()), "not been saved (2)")
		_, err := in.List(f.Context(), reviewer, inbox.Query{})
		ErrorHas(t, err, "not been saved")

		f.down.Store(false)
		time.Sleep(time.Second)
		in.Retry()
		synctest.Wait()
		Equal(t, "rows", len(f.list(in, inbox.Query{}).Waiting), 2)
	})
}

func TestWhileFlowsCannotBeRead(t *testing.T) {
	inBubble(t, func(f *fixture) {
		in := f.replica(key)
		f.save(in, f.newItem("dev", "past its deadline"))
		time.Sleep(2 * time.Hour)
		open := f.newItem("dev", "open")
		f.save(in, open)
		in.ReadFlow = func(context.Context, string) (*review.Note, flow.Outcome, error) {
			return nil, "", errors.New("the flows are down")
		}
		list, err := in.List(f.Context(), reviewer, inbox.Query{})
		ErrorHas(t, err, "the flows are down")
		Equal(t, "waiting and ended", []int{len(list.Waiting), len(list.Ended)}, []int{1, 0})
		Equal(t, "what waits", list.Waiting[0].UserSecret, open.UserSecret)
	})
}

func TestAKeyIsReplaced(t *testing.T) {
	inBubble(t, func(f *fixture) {
		old, renewed := f.replica(key), f.replica(otherKey, key)
		first, second := f.newItem("dev", "x"), f.newItem("dev", "x")
		f.save(old, first)
		f.save(renewed, second)
		Equal(t, "waiting", len(f.list(renewed, inbox.Query{}).Waiting), 2)
		Equal(t, "twins", len(Must(renewed.Twins(f.Context(), second, reviewer))), 1)

		f.save(renewed, first.End(inbox.Denied, time.Now()))
		f.save(old, second.End(inbox.Approved, time.Now())) // which cannot see the first copy
		list := f.list(renewed, inbox.Query{})
		Equal(t, "waiting and ended", []int{len(list.Waiting), len(list.Ended)}, []int{0, 2})
		Equal(t, "what the old key reads", Must(old.Find(f.Context(), first.UserSecret)).Outcome, inbox.Denied)
	})
}

func TestAskingAgainCannotBuryADenial(t *testing.T) {
	inBubble(t, func(f *fixture) {
		in := f.replica(key)
		f.save(in, f.newItem("dev", "x").End(inbox.Denied, time.Now()))
		time.Sleep(time.Second)
		for range 30 {
			f.save(in, f.newItem("dev", "x"), f.newItem("dev", "x").End(inbox.Approved, time.Now()))
		}
		twins := Must(in.Twins(f.Context(), f.newItem("dev", "x"), reviewer))
		Equal(t, "the first twin", twins[0].Outcome, inbox.Denied)
	})
}

func TestAQueryIsOneCursor(t *testing.T) {
	for _, q := range []inbox.Query{{Ended: "\x00"}, {Waiting: "a", Ended: "b"}, {Requester: strings.Repeat("a", 77)}} {
		Equal(t, fmt.Sprintf("%q is valid", q), q.Valid(), false)
	}
}

// stored returns the fixture's lines: a bucket, a key, and a value in hex.
func stored() (entries []kv.Entry) {
	for line := range strings.Lines(string(Must(os.ReadFile("testdata/inbox-v1.txt")))) {
		fields := strings.Fields(line)
		entries = append(entries, kv.Entry{Bucket: fields[0], Key: fields[1], Value: Must(hex.DecodeString(fields[2]))})
	}
	return entries
}

func TestVersion1(t *testing.T) {
	inBubble(t, func(f *fixture) {
		for _, e := range stored() {
			Must(f.CompareAndSwap(f.Context(), e.Bucket, e.Key, nil, e.Value, time.Now().Add(time.Hour)))
		}
		in, open := f.replica(key), f.newItem("dev", "DROP TABLE orders")
		for _, who := range []review.Actor{reviewer, visitor("other", "Dev@example.com"), visitor("other", "security@example.com")} {
			list := Must(in.List(f.Context(), who, inbox.Query{}))
			Equal(t, "ended for "+who.Person.Email, list.Ended[0].UserSecret, "denied")
		}
		Equal(t, "waiting", f.list(in, inbox.Query{}).Waiting[0].Terms().Action.Summary, "DROP TABLE orders")
		Equal(t, "a visitor's own", Must(in.List(f.Context(), visitor("kim", ""), inbox.Query{})).Ended[0].Note.Description, "Give an application access.")

		twins := Must(in.Twins(f.Context(), open, reviewer))
		Equal(t, "twins", len(twins), 1)
		it, n := twins[0], twins[0].Note
		Equal(t, "the ending", []any{it.Outcome, it.Ended.Unix(), it.Discovered}, []any{inbox.Denied, time.Now().Unix(), true})
		Equal(t, "the note", []any{n.Visitor.Label(), n.FlowID, n.Link, n.Reason, n.Grant.Duration(), n.Votes[0].By.ID, n.DeniedBy.ID, n.DenialReason, n.Deadline.Unix()},
			[]any{"Dev (dev@example.com)", "f1", "https://tp.example.com/denied", "Tidying up", 10 * time.Minute, "ops", "sec", "Not today", time.Now().Add(time.Hour).Unix()})
		Equal(t, "the caveats", it.Caveats, []macaroon.Caveat{
			&caveats.Requester{ID: "dev", Label: "Dev", Email: "dev@example.com", Groups: []string{"engineers"}},
			&caveats.Review{Approvals: 2, Emails: []string{"Security@example.com"}, Groups: []string{"on-call"}},
			&caveats.Action{ID: "a1", Service: "db", Summary: "DROP TABLE orders"}, &caveats.Span{Seconds: 600}, &caveats.Purpose{Text: "Upkeep"},
		})
	})
}

func TestALaterVersionIsLeftAsItIs(t *testing.T) {
	inBubble(t, func(f *fixture) {
		k, it := Must(sealed.NewKey(key, "approval inbox at https://tp.example.com")), f.newItem("dev", "x")
		bucket := k.Hash("item", it.UserSecret)
		later := Must(k.Seal(map[string]int{"version": 2}, bucket))
		Must(f.CompareAndSwap(f.Context(), bucket, "item", nil, later, time.Now().Add(time.Hour)))
		in := f.replica(key)
		f.save(in, it)
		_, err := in.Find(f.Context(), it.UserSecret)
		ErrorHas(t, err, "version 2")
		Equal(t, "what is stored", Must(f.Get(f.Context(), bucket, "item")), later)
	})
}
