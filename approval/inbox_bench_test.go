package approval_test

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/superfly/macaroon"
	"golang.org/x/sync/errgroup"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/approval/internal/inbox"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/redisstore"
)

// A database has a store of each kind, and a quick way to fill its KV.
type database struct {
	flows tp.Store
	kv    kv.Store
	fill  func(entries []kv.Entry, expires time.Time)
}

func eachDatabase(b *testing.B, run func(*testing.B, database)) {
	bySwapping := func(b *testing.B, flows tp.Store, store kv.Store) database {
		return database{flows, store, func(entries []kv.Entry, expires time.Time) {
			var writers errgroup.Group
			for part := range slices.Chunk(entries, len(entries)/16+1) {
				writers.Go(func() (err error) {
					for i := 0; i < len(part) && err == nil; i++ {
						_, err = store.CompareAndSwap(b.Context(), part[i].Bucket, part[i].Key, nil, part[i].Value, expires)
					}
					return err
				})
			}
			NoError(b, writers.Wait())
		}}
	}
	b.Run("memory", func(b *testing.B) {
		run(b, bySwapping(b, Must(tp.NewMemoryStore(Pages, 1<<20)), kv.NewMemory(1<<30)))
	})
	b.Run("redis", func(b *testing.B) {
		client := testdb.Redis(b).Client(b)
		flows := Must(redisstore.New(Pages, client))
		b.Cleanup(func() { Check(flows.Close()) })
		run(b, bySwapping(b, flows, Must(redisstore.NewKV(client))))
	})
	b.Run("postgres", func(b *testing.B) {
		pool := testdb.Postgres(b).Pool(b)
		flows, store := Must(pgstore.New(b.Context(), Pages, pool)), Must(pgstore.NewKV(b.Context(), pool))
		b.Cleanup(func() { Check(cmp.Or(flows.Close(), store.Close())) })
		run(b, database{flows, store, func(entries []kv.Entry, expires time.Time) {
			Must(pool.CopyFrom(b.Context(), pgx.Identifier{"tp_flows_kv"}, []string{"bucket", "key", "value", "expires_at"},
				pgx.CopyFromSlice(len(entries), func(i int) ([]any, error) {
					return []any{[]byte(entries[i].Bucket), []byte(entries[i].Key), entries[i].Value, expires}, nil
				})))
			Must(pool.Exec(b.Context(), "ANALYZE tp_flows_kv"))
		}})
	})
}

// A server is a third party on loopback, at which the visitor is in 200 groups.
type server struct {
	*approval.Page
	b *testing.B
}

func startServer(b *testing.B, flows tp.Store, store kv.Store) server {
	groups := []string{"on-call"}
	for i := range 199 {
		groups = append(groups, fmt.Sprint("group-", i))
	}
	page := &approval.Page{
		TP: &tp.TP{Key: key, Store: flows}, KV: store, MaxFlowsPerMinute: 1 << 30,
		Identify: func(*http.Request) (*approval.Visitor, error) {
			return person("ops", "ops@example.com", groups...), nil
		},
		Describe: approval.Describe, Caveats: approval.ValidFor(time.Hour),
	}
	listening := httptest.NewServer(page.Handler())
	b.Cleanup(listening.Close)
	page.TP.Location = listening.URL
	return server{page, b}
}

func (s server) send(method, url, contentType, body string, want int) string {
	r := Must(http.NewRequest(method, url, strings.NewReader(body)))
	r.Header = http.Header{"Content-Type": {contentType}, "Sec-Fetch-Site": {"same-origin"}}
	answer := Must(http.DefaultClient.Do(r))
	text := string(Must(io.ReadAll(answer.Body)))
	if Check(answer.Body.Close()); answer.StatusCode != want {
		s.b.Fatalf("got %s: %s", answer.Status, text)
	}
	return text
}

// ask returns the review's link, and how long the init request took.
func (s server) ask() (link string, took time.Duration) {
	body, began := InitBody(Caveat(key, s.TP.Location, devsToken, oneOnCall, deleteOrders)), time.Now()
	answer := s.send("POST", s.TP.Location+tp.InitPath, "application/json", body, http.StatusCreated)
	took = time.Since(began)
	_, link, _ = strings.Cut(answer, `"review_url":"`)
	link, _, _ = strings.Cut(link, `"`)
	return link, took
}

func (s server) approve(link string) (took time.Duration) {
	began := time.Now()
	s.send("POST", link, "application/x-www-form-urlencoded", "decision=approve", http.StatusOK)
	return time.Since(began)
}

// A recordingKV is always empty, and notes what would have been stored.
type recordingKV struct {
	kv.Store
	entries []kv.Entry
}

func (s *recordingKV) CompareAndSwap(_ context.Context, bucket, key string, _, value []byte, expires time.Time) (bool, error) {
	if time.Now().Before(expires) {
		s.entries = append(s.entries, kv.Entry{Bucket: bucket, Key: key, Value: value})
	}
	return true, nil
}

// othersReviews returns what is stored of reviews that are for 500 other groups.
func othersReviews(b *testing.B, waiting, ended int) []kv.Entry {
	store := &recordingKV{Store: kv.NewMemory(0)}
	in := Must(inbox.New(inbox.Config{KV: store, Keys: [][]byte{key}, History: 7 * 24 * time.Hour}))
	for i := range waiting + ended {
		requester := &caveats.Requester{ID: fmt.Sprint("job-", i%1000)}
		it := inbox.NewItem(fmt.Sprint("secret-", i), []macaroon.Caveat{requester, &caveats.Review{Groups: []string{fmt.Sprint("others-", i%500)}}, deleteOrders},
			&review.Note{Visitor: review.PartyOf(requester), Link: fmt.Sprint(site, "/user/secret-", i), Deadline: time.Now().Add(time.Hour)})
		if i >= waiting {
			it = it.End(inbox.Approved, time.Now().Add(-time.Hour-time.Duration(i)*time.Second))
		}
		in.Save(it)
		NoError(b, in.Flush(b.Context()))
	}
	return store.entries
}

// BenchmarkInbox loads the inbox of a visitor in 200 groups. There are 10,000 reviews
// waiting and 100,000 ended, and ten of each are the visitor's.
func BenchmarkInbox(b *testing.B) {
	others := othersReviews(b, 10_000-10, 100_000-10)
	eachDatabase(b, func(b *testing.B, db database) {
		db.fill(others, time.Now().Add(time.Hour))
		s := startServer(b, db.flows, db.kv)
		for i := range 20 {
			if link, _ := s.ask(); i%2 == 0 {
				s.approve(link)
			}
		}
		NoError(b, s.Flush(b.Context()))
		var page string
		for b.Loop() {
			page = s.send("GET", s.TP.Location+"/", "", "", http.StatusOK)
		}
		Has(b, page, "<title>10 waiting for you")
		Equal(b, "rows", len(rowPattern.FindAllString(page, -1)), 20)
	})
}

// BenchmarkAskAndVote compares a page that has no KV with one whose KV works, is down, or
// hangs. They take turns, and each ratio is of median times. "with-writes" also counts the
// writes to the KV, which no request waits for.
func BenchmarkAskAndVote(b *testing.B) {
	eachDatabase(b, func(b *testing.B, db database) {
		down, hanging := &faultyKV{Store: db.kv}, &faultyKV{Store: db.kv}
		down.down.Store(true)
		hanging.hangs.Store(true)
		defer hanging.hangs.Store(false)
		servers := map[string]server{}
		for name, store := range map[string]kv.Store{"none": nil, "kv": db.kv, "down": down, "hanging": hanging} {
			servers[name] = startServer(b, db.flows, store)
		}
		times := map[[2]string][]time.Duration{}
		note := func(what, name string, took time.Duration) {
			times[[2]string{what, name}] = append(times[[2]string{what, name}], took)
		}
		for b.Loop() {
			for name, s := range servers {
				settle := func() time.Duration {
					began := time.Now()
					if name == "kv" {
						NoError(b, s.Flush(b.Context()))
					}
					return time.Since(began)
				}
				link, asking := s.ask()
				writing := settle()
				voting := s.approve(link)
				note("ask", name, asking)
				note("vote", name, voting)
				if name == "none" || name == "kv" {
					note("with-writes", name, asking+voting+writing+settle())
				}
			}
		}
		median := func(of [2]string) float64 { return slices.Sorted(slices.Values(times[of]))[len(times[of])/2].Seconds() }
		b.ReportMetric(0, "ns/op")
		for of := range times {
			if of[1] == "none" {
				b.ReportMetric(median(of)*1e3, of[0]+"-ms")
			} else {
				b.ReportMetric(median(of)/median([2]string{of[0], "none"}), of[0]+"-"+of[1]+"-ratio")
			}
		}
	})
}
