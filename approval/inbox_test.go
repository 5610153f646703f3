package approval_test

import (
	"context"
	"errors"
	"fmt"
	"html"
	"html/template"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
)

// A faultyKV can be down, or hang until its caller gives up.
type faultyKV struct {
	kv.Store
	down, hangs, writesHang atomic.Bool
}

func (s *faultyKV) fault(ctx context.Context) error {
	if s.hangs.Load() {
		<-ctx.Done()
		return ctx.Err()
	}
	if s.down.Load() {
		return errors.New("the KV is down")
	}
	return nil
}

func (s *faultyKV) CompareAndSwap(ctx context.Context, bucket, key string, old, value []byte, expires time.Time) (bool, error) {
	if s.writesHang.Load() {
		<-ctx.Done()
		return false, ctx.Err()
	}
	if err := s.fault(ctx); err != nil {
		return false, err
	}
	return s.Store.CompareAndSwap(ctx, bucket, key, old, value, expires)
}

func (s *faultyKV) List(ctx context.Context, buckets []string, after string, limit int) ([]kv.Entry, error) {
	if err := s.fault(ctx); err != nil {
		return nil, err
	}
	return s.Store.List(ctx, buckets, after, limit)
}

func withInbox(t *testing.T, name string, test func(*office, *faultyKV)) {
	inOffice(t, name, func(o *office) {
		store := &faultyKV{Store: kv.NewMemory(0)}
		o.KV, o.MaxFlowsPerMinute = store, 1000
		test(o, store)
	})
}

var (
	devsToken     = &caveats.Requester{ID: "token-1", Email: "dev@example.com"}
	oneOnCall     = &caveats.Review{Groups: []string{"on-call"}}
	deleteOrders  = &caveats.Action{ID: "1", Service: "https://db.example.com", Summary: "DELETE /db/orders", Detail: "THE DETAIL"}
	forTenMinutes = []macaroon.Caveat{&caveats.Span{Seconds: 600}, new(auth.MaxValidity(600))}
)

// request has a ticket's Requester ask, and returns the review's link.
func (o *office) request(policy ...macaroon.Caveat) string {
	o.startBecause("REASON", policy...)
	synctest.Wait()
	return o.url
}

// visit is get for any URL, once the inbox has caught up.
func (o *office) visit(who, url string) *httptest.ResponseRecorder {
	synctest.Wait()
	defer synctest.Wait()
	return Call(o.handler, "GET", url, "", "Who", who)
}

func (o *office) inbox(who string) *httptest.ResponseRecorder { return o.visit(who, o.TP.Location+"/") }

// finish collects the flow's result, and waits until the flow has left the store.
func (o *office) finish() {
	_ = o.poll() // an error, unless it was approved
	time.Sleep(2 * time.Minute)
}

// withoutInbox does something through a replica that has no KV.
func (o *office) withoutInbox(do func()) {
	plain, ours := *o.Page, o.handler
	plain.KV, plain.TP = nil, &tp.TP{Location: o.TP.Location, Key: o.TP.Key, Store: o.TP.Store}
	o.handler = plain.Handler()
	do()
	o.handler = ours
}

var (
	sectionPattern = regexp.MustCompile(`(?s)<section id="([a-z-]+)".*?</section>`)
	rowPattern     = regexp.MustCompile(`<li id="[^"]+"><a href="([^"]+)"`)
)

// sectionsOf returns the section that each link is in.
func sectionsOf(w *httptest.ResponseRecorder) map[string]string {
	sections := map[string]string{}
	for _, section := range sectionPattern.FindAllStringSubmatch(w.Body.String(), -1) {
		for _, row := range rowPattern.FindAllStringSubmatch(section[0], -1) {
			sections[html.UnescapeString(row[1])] += section[1]
		}
	}
	return sections
}

func TestTheInbox(t *testing.T) {
	withInbox(t, "says who asks, for what, where, and how long is left", func(o *office, _ *faultyKV) {
		link := o.request(devsToken, twoOnCall, deleteOrders)
		time.Sleep(18 * time.Minute)
		w := o.inbox("ops1")
		o.expect(w, 200, "dev@example.com", "DELETE /db/orders", "https://db.example.com", "· once", "42 minutes left")
		Has(o, w.Body.String(), "<title>1 waiting for you</title>")
		Lacks(o, w.Body.String(), "<script", "THE DETAIL", `name="decision"`)
		Equal(o, "Refresh", w.Header().Get("Refresh"), "15")
		Equal(o, "Refresh while paused", o.visit("ops1", o.TP.Location+"/?paused=1").Header().Get("Refresh"), "")
		Equal(o, "for the requester", sectionsOf(o.inbox("dev")), map[string]string{link: "own"})

		o.post("ops1", "approve")
		Equal(o, "after a vote", sectionsOf(o.inbox("ops1")), map[string]string{link: "voted"})
		o.expect(o.inbox("ops1"), 200, "Nothing is waiting for you", "1 approval so far; needs at least 1 more")
	})
	withInbox(t, "when empty says who is signed in", func(o *office, _ *faultyKV) {
		o.LogoutURL = func(pageURL string) string { return "/logout?next=" + pageURL }
		o.expect(o.inbox("colleague"), 200, "Nothing is waiting for you", "Name of colleague", "colleague@example.com", "engineers",
			`<form method="post" action="/logout?next=`+o.TP.Location+`/"`, "Sign out")
		o.expect(o.inbox("ops3"), 200, "no verified address")
		o.expect(o.inbox("security"), 200, "in no group")
	})
	withInbox(t, "tells a reviewer with no verified address that their group is not enough", func(o *office, _ *faultyKV) {
		o.request(devsToken, oneOnCall, deleteOrders)
		o.expect(o.inbox("ops3"), 200, "Nothing is waiting for you", "on-call", "even if it names your group")
		Lacks(o, o.inbox("stranger").Body.String(), "even if it names your group")
	})
	withInbox(t, "leaves alone another location's reviews, in one KV and under one key", func(o *office, _ *faultyKV) {
		link := o.request(devsToken, oneOnCall, deleteOrders)
		other := &approval.Page{
			TP: &tp.TP{Location: site + "/other", Key: o.TP.Key, Store: Must(tp.NewMemoryStore(Pages, 10))},
			KV: o.KV, Identify: o.Identify, Describe: o.Describe, Caveats: o.Caveats,
		}
		Equal(o, "rows there", sectionsOf(Call(other.Handler(), "GET", site+"/other/", "", "Who", "ops1")), map[string]string{})
		Equal(o, "rows here", sectionsOf(o.inbox("ops1")), map[string]string{link: "for-you"})
	})
	withInbox(t, "needs a sign-in", func(o *office, _ *faultyKV) {
		o.request(devsToken, oneOnCall, deleteOrders)
		o.expect(o.inbox("nobody"), 403, "Sign in first")
		o.LoginURL = func(pageURL string) string { return "/login?next=" + pageURL }
		Equal(o, "the login", o.inbox("nobody").Header().Get("Location"), "/login?next="+o.TP.Location+"/")
	})
	withInbox(t, "is at the location's slash, and nowhere else", func(o *office, _ *faultyKV) {
		o.expect(o.visit("ops1", site+"/"), 200, "Nothing is waiting") // from a proxy that strips the path
		Equal(o, "with no slash", o.visit("ops1", o.TP.Location).Header().Get("Location"), o.TP.Location+"/")
		o.expect(o.visit("ops1", o.TP.Location+"/other"), 404)
		o.expect(o.visit("ops1", o.TP.Location+"/?before=%00"), 400, "damaged")
		o.expect(Call(o.handler, "POST", o.TP.Location+"/", "{}"), 404, "no such route")
		o.withoutInbox(func() { o.expect(o.inbox("ops1"), 404) })
	})
	withInbox(t, "is linked from every page", func(o *office, _ *faultyKV) {
		link := o.request(devsToken, oneOnCall, deleteOrders)
		for _, w := range []*httptest.ResponseRecorder{o.get("ops1"), o.get("dev"), o.get("stranger"), o.get("nobody"), o.visit("ops1", link+"x")} {
			Has(o, w.Body.String(), `<a href="`+o.TP.Location+`/">Inbox</a>`)
		}
	})
	withInbox(t, "never lists a ticket with no review, or one that nobody has asked for", func(o *office, _ *faultyKV) {
		for _, policy := range [][]macaroon.Caveat{{engineers, oneOnCall}, {devsToken, &caveats.User{Emails: []string{"dev@example.com"}}, deleteOrders}} {
			o.startBecause("REASON", policy...)
			o.get("dev")
			o.post("dev", "approve")
			o.get("dev")
			o.finish()
			Lacks(o, o.inbox("dev").Body.String()+o.inbox("ops1").Body.String(), "<section")
			time.Sleep(time.Hour)
			o.expect(o.get("stranger"), 404, "This link has expired")
		}
	})
	withInbox(t, "does not go by the ID of a ticket's Requester", func(o *office, _ *faultyKV) {
		o.request(&caveats.Requester{ID: "ops1"}, oneOnCall, deleteOrders)
		o.request(&caveats.Requester{ID: "ops3"}, oneOnCall, &caveats.Action{Summary: "BY OPS3"})
		Lacks(o, o.inbox("ops1").Body.String(), "DELETE /db/orders")
		Lacks(o, o.inbox("ops3").Body.String(), "BY OPS3") // who has no address either
	})
	withInbox(t, "keeps people's words as text", func(o *office, _ *faultyKV) {
		const words = "<b>\u202e"
		o.request(&caveats.Requester{ID: "x", Label: words}, oneOnCall, &caveats.Action{Service: words, Summary: words})
		o.request(&caveats.Requester{ID: "y"}, oneOnCall, &caveats.Purpose{Text: words})
		body := o.inbox("ops1").Body.String()
		Lacks(o, body, "<b>", "\u202e")
		Equal(o, "times shown", strings.Count(body, "&lt;b&gt;"), 4)
	})
	withInbox(t, "tells a span from once", func(o *office, _ *faultyKV) {
		o.request(append(forTenMinutes, devsToken, oneOnCall, deleteOrders)...)
		o.expect(o.inbox("ops1"), 200, "any number of times for 10 minutes")
		o.post("ops1", "approve")
		o.finish()
		for _, w := range []*httptest.ResponseRecorder{o.inbox("ops1"), o.get("ops1")} {
			o.expect(w, 200, "any number", "10 minutes")
			Lacks(o, w.Body.String(), "· once", ">once<")
		}
	})
	withInbox(t, "leads to the rest of a flood", func(o *office, _ *faultyKV) {
		for range 305 {
			o.request(&caveats.Requester{ID: "loop"}, oneOnCall, deleteOrders)
		}
		link := o.request(devsToken, oneOnCall, deleteOrders)
		first := o.inbox("ops1")
		o.expect(first, 200, "21&#43; waiting for you", link)
		more := regexp.MustCompile(`href="([^"]+)">More requests from <bdi>loop`).FindStringSubmatch(first.Body.String())
		Equal(o, "the rest", len(sectionsOf(o.visit("ops1", more[1]))), 285)
	})
}

func TestALinkRemembers(t *testing.T) {
	for _, c := range []struct {
		who, decision, status string
		page                  []string
	}{
		{"ops1", "approve", "Approved", []string{"Request approved", "approved at 00:05 UTC on 1 Jan", "ops1@example.com"}},
		{"ops1", "deny", "Denied", []string{"Request denied", "denied at 00:05 UTC on 1 Jan", "ops1@example.com", "NOT TODAY"}},
		{"dev", "withdraw", "Withdrawn", []string{"Request withdrawn", "withdrawn at 00:05 UTC on 1 Jan"}},
		{"client", "withdraw", "Withdrawn", []string{"Request withdrawn", "withdrawn at 00:05 UTC on 1 Jan"}},
	} {
		withInbox(t, c.who+" "+c.decision, func(o *office, _ *faultyKV) {
			o.Describe = func(*http.Request, *approval.Visitor) (string, error) { return deleteOrders.Detail, nil }
			link := o.request(devsToken, oneOnCall, deleteOrders)
			time.Sleep(5 * time.Minute)
			switch {
			case c.who == "client":
				NoError(o, o.client.Withdraw(o.Context(), o.pending))
			case c.decision == "deny":
				o.post(c.who, c.decision, "NOT TODAY")
			default:
				o.post(c.who, c.decision)
			}
			o.finish()
			time.Sleep(6 * 24 * time.Hour)
			for _, who := range []string{"ops1", "dev"} {
				o.expect(o.get(who), 200, append(c.page, "dev@example.com", "DELETE /db/orders", "REASON")...)
				Lacks(o, o.get(who).Body.String(), "THE DETAIL", `name="decision"`)
				o.expect(o.inbox(who), 200, c.status, "6 days ago")
				Equal(o, "rows", sectionsOf(o.inbox(who)), map[string]string{link: "ended"})
			}
			for _, w := range []*httptest.ResponseRecorder{o.get("stranger"), o.get("nobody"), o.visit("ops1", link[:len(link)-1])} {
				Lacks(o, w.Body.String(), "DELETE", "dev@example.com", "REASON", c.page[0])
			}
			o.expect(o.post("ops1-again", "deny", "TOO LATE"), 409, "did not count", c.page[0])
			Lacks(o, o.logged.String(), "lapsed")

			time.Sleep(24 * time.Hour)
			o.expect(o.get("ops1"), 404, "This link has expired")
			Equal(o, "rows after the history", len(sectionsOf(o.inbox("ops1"))), 0)
		})
	}
	withInbox(t, "through a released template", func(o *office, _ *faultyKV) {
		o.Template = template.Must(template.ParseFiles("testdata/released-page.html"))
		o.ask(engineers, oneOnCall)
		o.post("ops1", "approve")
		o.finish()
		o.expect(o.get("dev"), 200, "Request approved", "approved at 00:00 UTC on 1 Jan")
		Lacks(o, o.get("dev").Body.String(), ">Inbox<")
		o.expect(o.inbox("dev"), 200, "Approved", "Access: “REASON”", "for 1 hour")
	})
}

func TestALapseIsToldAsOne(t *testing.T) {
	lapses := func(o *office) int { return strings.Count(o.logged.String(), "approval: lapsed") }

	withInbox(t, "while the client waits", func(o *office, _ *faultyKV) {
		o.request(devsToken, oneOnCall, deleteOrders)
		for o.poll() == nil {
			time.Sleep(20 * time.Second)
		}
		synctest.Wait()
		Equal(o, "lines in the record, before anybody looks", lapses(o), 1)
		o.expect(o.get("ops1"), 404, "It lapsed at", "nothing was granted", "01:00 UTC on 1 Jan", "DELETE /db/orders")
		o.expect(o.inbox("dev"), 200, ">Lapsed<")
		Equal(o, "lines in the record", lapses(o), 1)
		Lacks(o, o.logged.String(), "presumed")
	})
	withInbox(t, "while nobody waits", func(o *office, _ *faultyKV) {
		o.request(devsToken, oneOnCall, deleteOrders)
		time.Sleep(3 * time.Hour)
		o.expect(o.inbox("ops1"), 200, "Time ran out", "2 hours ago, with no answer on record")
		o.expect(o.get("dev"), 404, "it lapsed, unless", "ask again")
		Equal(o, "lines in the record", lapses(o), 1)
		Has(o, o.logged.String(), "presumed")
	})
	withInbox(t, "in a store that keeps the flow longer", func(o *office, _ *faultyKV) {
		o.TP.Store, o.ReviewTime = NewPlainStore(Pages, time.Hour), time.Minute
		o.request(devsToken, oneOnCall, deleteOrders)
		time.Sleep(10 * time.Minute)
		o.expect(o.inbox("ops1"), 200, ">Lapsed<")
		o.expect(o.visit("ops1", o.url), 404, "It lapsed at")
		Equal(o, "lines in the record", lapses(o), 1)
	})
}

func TestADecisionThatTheInboxMissed(t *testing.T) {
	for _, c := range []struct {
		after     time.Duration
		row, page string
	}{{0, ">Approved<", "Request approved"}, {2 * time.Minute, ">Ended<", "not on record"}, {2 * time.Hour, "Time ran out", "unless somebody gave an answer"}} {
		withInbox(t, fmt.Sprint("found after ", c.after), func(o *office, _ *faultyKV) {
			link := o.request(devsToken, oneOnCall, deleteOrders)
			o.expectPending()
			o.withoutInbox(func() { o.post("ops1", "approve") })
			o.vouched()
			time.Sleep(c.after)
			Equal(o, "rows", sectionsOf(o.inbox("ops1")), map[string]string{link: "ended"})
			time.Sleep(3 * time.Hour)
			o.expect(o.inbox("ops1"), 200, c.row)
			for _, w := range []*httptest.ResponseRecorder{o.get("ops1"), o.post("ops1", "approve")} {
				Has(o, w.Body.String(), c.page)
				Lacks(o, w.Body.String(), "nothing was granted", "did not count", "It lapsed at")
			}
		})
	}
	withInbox(t, "at the last moment, in a store that drops a collected flow at once", func(o *office, _ *faultyKV) {
		o.TP.Store = NewPlainStore(Pages, 2*time.Hour)
		o.request(devsToken, oneOnCall, deleteOrders)
		time.Sleep(time.Hour - time.Second)
		o.inbox("ops1")
		o.withoutInbox(func() { o.post("ops1", "approve") })
		NoError(o, o.TP.Store.DeleteByUserSecret(o.Context(), path.Base(o.url))) // as another replica's poll does
		time.Sleep(time.Second)
		o.expect(o.inbox("ops1"), 200, "Time ran out")
	})
	withInbox(t, "a review is listed once its link is opened", func(o *office, _ *faultyKV) {
		o.withoutInbox(func() { o.ask(engineers, oneOnCall) })
		o.get("dev")
		Equal(o, "rows", len(sectionsOf(o.inbox("ops1"))), 1)
	})
}

func TestTwins(t *testing.T) {
	twins := func(o *office, who string) int {
		return strings.Count(o.visit(who, o.url).Body.String(), "The same request")
	}
	withInbox(t, "that wait, or were decided in the last hour", func(o *office, _ *faultyKV) {
		o.ReviewTime = 2 * time.Hour
		o.request(devsToken, oneOnCall, deleteOrders)
		o.post("ops1", "deny", "NOT <TODAY>")
		o.request(devsToken, oneOnCall, deleteOrders)
		o.post("ops1", "approve")
		o.request(devsToken, oneOnCall, deleteOrders)
		o.post("dev", "withdraw")
		time.Sleep(59 * time.Minute)
		another := *deleteOrders
		another.ID = "2"
		waiting := o.request(devsToken, oneOnCall, &another)
		o.request(devsToken, oneOnCall, deleteOrders)
		o.expect(o.get("ops1"), 200, "denied 59 minutes ago by Name of ops1 (ops1@example.com): “NOT &lt;TODAY&gt;”",
			"approved 59 minutes ago by Name of ops1", "is also waiting", waiting)
		Equal(o, "twins", twins(o, "ops1"), 3)
		Equal(o, "twins for the requester", twins(o, "dev"), 0)
		time.Sleep(time.Minute)
		Equal(o, "twins after an hour", twins(o, "ops1"), 1)
	})
	withInbox(t, "have the same requester, service, summary and detail", func(o *office, _ *faultyKV) {
		o.request(&caveats.Requester{ID: "token-2", Email: devsToken.Email}, oneOnCall, deleteOrders)
		for _, change := range []func(*caveats.Action){
			func(a *caveats.Action) { a.Service += "x" }, func(a *caveats.Action) { a.Summary += "x" }, func(a *caveats.Action) { a.Detail += "x" },
		} {
			other := *deleteOrders
			change(&other)
			o.request(devsToken, oneOnCall, &other)
		}
		o.request(devsToken, oneOnCall, deleteOrders)
		Equal(o, "twins", twins(o, "ops1"), 0)
	})
	withInbox(t, "only if the reviewer could open them", func(o *office, _ *faultyKV) {
		o.request(devsToken, bySecurity, deleteOrders)
		o.request(devsToken, bySecurity, oneOnCall, deleteOrders)
		Equal(o, "twins", []int{twins(o, "security"), twins(o, "ops1")}, []int{1, 0})
	})
	withInbox(t, "tell a span from once", func(o *office, _ *faultyKV) {
		once := o.request(devsToken, oneOnCall, deleteOrders)
		o.request(append(forTenMinutes, devsToken, oneOnCall, deleteOrders)...)
		o.expect(o.get("ops1"), 200, "The same request, to run once, is also waiting")
		o.expect(o.visit("ops1", once), 200, "The same request, to run any number of times for 10 minutes, is also waiting")
	})
	withInbox(t, "reach a template through its Message", func(o *office, _ *faultyKV) {
		o.Template = template.Must(template.New("").Parse(`{{define "tp.review"}}{{end}}{{.Title}} {{.Message}}`))
		o.ask(engineers, oneOnCall)
		o.post("ops1", "deny")
		o.ask(engineers, oneOnCall)
		Equal(o, "twins", twins(o, "ops1"), 1)
	})
}

func TestWithoutTheKV(t *testing.T) {
	for _, fault := range []string{"down", "hangs"} {
		withInbox(t, fault, func(o *office, store *faultyKV) {
			store.down.Store(fault == "down")
			store.hangs.Store(fault == "hangs")
			began := time.Now()
			link := o.request(devsToken, oneOnCall, deleteOrders)
			o.expect(o.post("ops1", "approve"), 200, "Request approved")
			Equal(o, "approvers", o.vouched().ApprovedBy, []string{"ops1"})
			Equal(o, "the time that it took", time.Since(began), 0)

			open := o.request(devsToken, oneOnCall, deleteOrders)
			o.expect(o.get("ops1"), 200, "could not check", `value="approve"`)
			o.expect(o.inbox("ops1"), 200, "may be incomplete")
			Lacks(o, o.inbox("ops1").Body.String(), "Nothing is waiting")
			time.Sleep(2 * time.Minute)
			o.expect(o.visit("ops1", link), 404, "cannot be looked up")
			ErrorHas(o, o.Flush(o.Context()), "not been saved")
			time.Sleep(time.Minute)

			store.down.Store(false)
			store.hangs.Store(false)
			o.expectPending() // any request has the failed changes saved
			Equal(o, "rows", sectionsOf(o.inbox("ops1")), map[string]string{link: "ended", open: "for-you"})
			Lacks(o, o.inbox("ops1").Body.String(), "may be incomplete")
			Lacks(o, o.logged.String(), link[len(link)-20:])
		})
	}
}

func TestWhileTheKVTakesNoWrites(t *testing.T) {
	withInbox(t, "the inbox says so, also during a retry", func(o *office, store *faultyKV) {
		store.writesHang.Store(true)
		o.request(devsToken, oneOnCall, deleteOrders)
		for range 4 {
			time.Sleep(15 * time.Second)
			o.expectPending() // which starts a retry
			o.expect(o.inbox("ops1"), 200, "may be incomplete")
		}
		time.Sleep(time.Minute)
	})
	withInbox(t, "a reviewer is told that a denial may be missing", func(o *office, store *faultyKV) {
		store.writesHang.Store(true)
		o.request(devsToken, oneOnCall, deleteOrders)
		o.post("ops1", "deny")
		time.Sleep(time.Minute)
		o.request(devsToken, oneOnCall, deleteOrders)
		o.expect(o.get("ops4"), 200, "could not check")
		time.Sleep(time.Minute)
	})
}

// The review's own page is the judge: the inbox must agree with it about everybody.
func TestTheInboxAgreesWithTheLinks(t *testing.T) {
	addresses := []string{"", "a@example.com", "A@Example.com", "b@example.com", "k@example.com", "\u212a@example.com", "g1"}
	groups, ids := []string{"", "g1", "G1", "g2", "g3", "a@example.com"}, []string{"1", "2", "3", "4", "5", "b@example.com"}
	seen := map[string]int{}
	for seed := range uint64(12) {
		withInbox(t, fmt.Sprint("seed ", seed), func(o *office, _ *faultyKV) {
			random := rand.New(rand.NewPCG(seed, 0))
			one := func(of []string) string { return of[random.IntN(len(of))] }
			some := func(of []string) []string {
				return slices.DeleteFunc(slices.Clone(of), func(string) bool { return random.IntN(3) > 0 })
			}
			people, names := map[string]*approval.Visitor{}, []string(nil)
			for i := range 8 {
				names = append(names, fmt.Sprint("person", i))
				people[names[i]] = person(one(append(ids, "")), one(addresses), some(groups)...)
			}
			o.Identify = func(r *http.Request) (*approval.Visitor, error) { return people[r.Header.Get("Who")], nil }

			requesters := map[string]*caveats.Requester{} // by link; nil if a visitor asks
			for range 14 {
				var policy []macaroon.Caveat
				for range 1 + random.IntN(2) {
					policy = append(policy, &caveats.Review{Approvals: random.IntN(3), Emails: some(addresses), Groups: append(some(groups), "nobody's")})
				}
				var requester *caveats.Requester
				if random.IntN(2) == 0 {
					requester = &caveats.Requester{ID: one(ids), Email: one(addresses)}
					policy = append(policy, requester, deleteOrders)
				}
				if o.start(policy...) && random.IntN(5) > 0 {
					o.post(one(names), "ask", "REASON")
				}
				requesters[Must(http.NewRequest("GET", o.url, nil)).URL.String()] = requester
				for range random.IntN(4) {
					o.post(one(names), one([]string{"approve", "approve", "approve", "deny", "withdraw"}))
				}
				if random.IntN(2) == 0 {
					_ = o.poll()
				}
				time.Sleep(time.Duration(random.IntN(12)) * time.Minute)
			}

			for name, visitor := range people {
				sections := sectionsOf(o.inbox(name))
				for link, requester := range requesters {
					page, want := o.visit(name, link).Body.String(), ""
					switch address := caveats.PersonOf(visitor.Access).Email; {
					case !strings.Contains(page, `id="who"`):
					case requester != nil && isRequesterWithoutItsAddress(requester, visitor.ID, address):
					case strings.Contains(page, `value="approve"`):
						want = "for-you"
					case strings.Contains(page, `value="withdraw"`):
						want = "own"
					case strings.Contains(page, "Deny instead"):
						want = "voted"
					default:
						want = "ended"
					}
					seen[want]++
					Equal(o, fmt.Sprintf("the section of %s for %+v", link, visitor.Access), sections[link], want)
					delete(sections, link)
				}
				Equal(o, "rows that are no review's", sections, map[string]string{})
			}
		})
	}
	for _, section := range []string{"", "for-you", "own", "voted", "ended"} {
		Equal(t, fmt.Sprintf("section %q came up often (%d times)", section, seen[section]), seen[section] >= 10, true)
	}
}

// isRequesterWithoutItsAddress reports whether the page takes a visitor for the ticket's
// Requester by an ID, which is not enough for the inbox.
func isRequesterWithoutItsAddress(r *caveats.Requester, id, address string) bool {
	same := func(a, b string) bool {
		return (&caveats.User{Emails: []string{a}}).Prohibits(&caveats.Person{Email: b}) == nil
	}
	return !same(r.Email, address) && (id == r.ID || same(r.ID, address) || same(r.Email, id))
}

func TestOnlyTheBuiltInWaitingPageRunsAScript(t *testing.T) {
	allowsScript := func(w *httptest.ResponseRecorder) bool {
		return strings.Contains(w.Header().Get("Content-Security-Policy"), "script-src")
	}
	withInbox(t, "", func(o *office, _ *faultyKV) {
		o.ask(engineers, oneOnCall)
		Equal(o, "waiting, reviewing, the inbox", []bool{allowsScript(o.get("dev")), allowsScript(o.get("ops1")), allowsScript(o.inbox("ops1"))}, []bool{true, false, false})
		o.Template = template.Must(template.New("").Parse(`{{define "tp.review"}}{{end}}{{.Title}}`))
		Equal(o, "waiting, in a template", allowsScript(o.get("dev")), false)
	})
}

// A queryMunger puts a flow's page at the location itself.
type queryMunger struct{}

func (queryMunger) UserSecretToURL(userSecret string) string { return "/tp/?flow=" + userSecret }

func (queryMunger) UserSecretFromRequest(r *http.Request) (string, error) {
	return r.URL.Query().Get("flow"), nil
}

func TestTheInboxWithASecretInTheQuery(t *testing.T) {
	withInbox(t, "", func(o *office, _ *faultyKV) {
		o.TP.Store = Must(tp.NewMemoryStore(queryMunger{}, 10))
		link := o.request(devsToken, oneOnCall, deleteOrders)
		o.expect(o.get("ops1"), 200, "Your approval is needed")
		NoError(o, o.client.Withdraw(o.Context(), o.pending))
		o.finish()
		Equal(o, "rows", sectionsOf(o.inbox("ops1")), map[string]string{link: "ended"})
		o.expect(o.get("ops1"), 200, "Request withdrawn")
	})
}
