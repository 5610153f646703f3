package approval_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"html/template"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const waiting = approval.Waiting

func TestReview(t *testing.T) {
	onEachStore(t, func(o *office) {
		var flowID string
		o.TP.OnEvent = func(_ context.Context, e tp.Event) { flowID = cmp.Or(flowID, e.FlowID) }
		o.start(engineers, twoOnCall, &caveats.Purpose{Text: "PURPOSE"})
		link := o.url
		o.url = strings.Replace(link, "/user/", "/added/user/", 1) + "?added=1&return_to=https://elsewhere.example.test"
		o.expect(o.get("dev"), 200, "Ask for approval", "PURPOSE", approval.Code(link))
		o.expect(o.post("ops1", "approve"), 403, "Nobody has asked")
		o.expect(o.post("ops1", "ask", "mine"), 403)
		for _, decision := range []string{"approve", "deny", "withdraw"} {
			o.expect(o.post("dev", decision), 403, "Other people must approve")
		}
		o.expect(o.post("dev", "ask", " REASON\r\n"), 200, "have been sent a notice", link)
		Equal(o, "Refresh", o.get("dev").Header().Get("Refresh"), "5")
		asked := o.notices.All()[0]
		Has(o, asked.Description, "PURPOSE", "engineers", "2 approvals", "on-call")
		Equal(o, "notice", asked, approval.Request{
			ID: flowID, URL: link, State: waiting, Description: asked.Description, Reason: "REASON",
			Requester: "dev", RequesterName: "Name of dev", Deadline: time.Now().Add(time.Hour), Purpose: "PURPOSE",
			Review: approval.ReviewView{
				Requester: "Name of dev (dev@example.com)", Reason: "REASON", Validity: "1 hour", Missing: 2,
				Deadline: time.Now().Add(time.Hour).UTC(), TimeLeft: "1 hour", Needs: "2 approvals from members of “on-call”",
			},
		})

		o.url = link
		w := o.get("ops1")
		o.expect(w, 200, "Name of dev (dev@example.com)", "<strong>1 hour</strong>", "REASON", "2 approvals from", "01:00 UTC", ">Approve<")
		Equal(o, "times that the purpose is shown", strings.Count(w.Body.String(), "PURPOSE"), 1)
		Equal(o, "a reviewer's Refresh", w.Header().Get("Refresh"), "")
		o.expect(o.post("ops1", "approve"), 200, "You have approved")
		o.expect(o.get("ops2"), 200, "Name of ops1", "1 more needed")
		o.expectPending()

		time.Sleep(10 * time.Minute)
		o.Caveats = func(r *http.Request, v *approval.Visitor) ([]macaroon.Caveat, error) {
			Equal(o, "whom the discharge is for", v, staff["dev"])
			return approval.ValidFor(time.Minute)(r, v)
		}
		o.expect(o.post("ops2", "approve"), 200, "Request approved")
		Equal(o, "attested", o.vouched(), caveats.Vouched{ID: "dev", Email: "dev@example.com", ApprovedBy: []string{"ops1", "ops2"}})
		o.expect(o.get("dev"), 200, "Request approved")
		o.expect(o.post("ops3", "deny"), 409, "Request approved")
		Equal(o, "states", o.states(), []approval.State{waiting, waiting, approval.Approved})
		Equal(o, "approvers", o.notices.All()[2].ApprovedBy, []string{"ops1", "ops2"})
		Lacks(o, o.logged.String(), link[len(link)-20:], "event=invalid status=404")
	})
}

func TestWhoHasNoPart(t *testing.T) {
	inOffice(t, "outsiders", func(o *office) {
		o.start(engineers, twoOnCall, &caveats.Purpose{Text: "PURPOSE"})
		turnedAway := func(people ...string) {
			for _, who := range people {
				for _, decision := range []string{"", "ask", "approve", "deny", "withdraw"} {
					w := o.post(who, decision, "mine")
					o.expect(w, 403)
					Lacks(o, w.Body.String()+o.get(who).Body.String(), "PURPOSE", "REASON", "dev@", "<form", "on-call")
				}
			}
		}
		turnedAway("stranger", "no-id", "invalid", "ops1", "nobody")
		o.post("dev", "ask", "REASON")
		turnedAway("stranger", "no-id", "invalid", "colleague", "dev-again", "nobody")
		o.expectPending()
		o.post("ops1", "deny")
		turnedAway("stranger", "colleague")
		Equal(o, "states", o.states(), []approval.State{waiting, approval.Denied})
	})
	inOffice(t, "nobody counts twice", func(o *office) {
		o.ask(twoOnCall)
		for _, who := range []string{"dev", "dev-renamed"} {
			o.expect(o.post(who, "approve"), 403, "cannot decide your own")
			o.expect(o.post(who, "deny"), 403)
		}
		o.expect(o.post("ops1", "withdraw"), 403)
		o.expect(o.post("ops1", "ask", "mine"), 403, "REASON")
		const multipart = "--b\r\nContent-Disposition: form-data; name=decision\r\n\r\napprove\r\n--b--\r\n"
		o.expect(Call(o.handler, "GET", o.url+"?decision=approve", multipart, "Who", "ops3", "Content-Type", "multipart/form-data; boundary=b"), 200)
		o.expect(Call(o.handler, "POST", o.url, "decision=approve", "Who", "ops3", "Sec-Fetch-Site", "cross-site"), 403)
		for _, who := range []string{"ops1", "ops1", "ops1-again"} {
			o.expect(o.post(who, "approve"), 200, "You have approved")
		}
		o.expectPending()
		Equal(o, "notices", o.notices.Count(), 2)
	})
	inOffice(t, "two with no address are two", func(o *office) {
		o.ask(twoOnCall)
		o.post("ops2", "approve")
		o.post("ops3", "approve")
		Equal(o, "approvers", o.vouched().ApprovedBy, []string{"ops2", "ops3"})
	})
}

func TestEachReviewIsCarriedOut(t *testing.T) {
	inOffice(t, "three reviews", func(o *office) {
		o.ask(twoOnCall, bySecurity, &caveats.Review{Emails: []string{"colleague@example.com"}})
		for i := range 100 { // more than a note has room for
			who := fmt.Sprint("extra", i)
			staff[who] = person(who, who+strings.Repeat("x", 200)+"@example.com", "on-call")
			o.post(who, "approve")
			delete(staff, who)
		}
		o.expectPending()
		o.post("security", "approve")
		o.post("colleague", "approve")
		Equal(o, "approvers", len(o.vouched().ApprovedBy), 34)
	})
	inOffice(t, "one person meets two", func(o *office) {
		o.ask(&caveats.Review{Groups: twoOnCall.Groups}, &caveats.Review{Emails: []string{"ops1@example.com"}})
		o.expect(o.get("ops1"), 200, "1 approval from members of “on-call”, and 1 approval from ops1@")
		o.expect(o.post("ops1", "approve"), 200, "Request approved")
	})
	inOffice(t, "only the requester", func(o *office) {
		o.start(&caveats.Review{Emails: []string{"DEV@example.com", ""}})
		o.expect(o.post("dev", "ask", "REASON"), 403, "Nothing to review yet")
		o.expect(o.post("dev", "approve"), 403)
		o.expectPending()
	})
	inOffice(t, "an empty address is nobody's", func(o *office) {
		o.ask(&caveats.Review{Emails: []string{"", "security@example.com"}})
		o.expect(o.post("ops3", "approve"), 403)
	})
	inOffice(t, "a handler that only clears", func(o *office) {
		CallInit(o.TP, InitBody(Caveat(key, site, twoOnCall)), func(_ http.ResponseWriter, r *http.Request) {
			ErrorHas(o, tp.ClearCaveats(r, staff["dev"].Access), "needs a review")
		})
	})
}

func TestReviewsThatEndWithoutADischarge(t *testing.T) {
	onEachStore(t, func(o *office) {
		o.ask(twoOnCall)
		o.post("ops1", "approve")
		o.expect(o.post("ops1", "deny"), 200, "Request denied")
		o.expect(o.post("ops2", "approve"), 409, "Request denied", "Denied by")
		ErrorHas(o, o.poll(), "denied by Name of ops1 (ops1@example.com)")
		Equal(o, "denier", o.notices.All()[2].DeniedBy, "ops1")

		o.ask(twoOnCall)
		o.expect(o.post("dev", "withdraw"), 200, "Request withdrawn")
		ErrorHas(o, o.poll(), "withdrawn")
		o.expect(o.post("ops1", "approve"), 409, "Request withdrawn")

		o.ask(twoOnCall)
		for range 2 {
			Call(o.handler, "DELETE", o.pollURL(), "")
		}
		o.expect(o.get("ops1"), 200, "Request withdrawn")
		o.expect(o.get("dev"), 200, "Request withdrawn")
		Equal(o, "states", o.states()[2:], []approval.State{approval.Denied, waiting, approval.Withdrawn, waiting, approval.Withdrawn})
		Equal(o, "link", o.notices.All()[6].URL, o.url)

		for _, policy := range [][]macaroon.Caveat{nil, {twoOnCall}} {
			o.start(policy...)
			Call(o.handler, "DELETE", o.pollURL(), "")
			o.expect(o.post("dev", "approve"), 409, "Request withdrawn")
		}
		Equal(o, "notices", o.notices.Count(), 7)
	})
}

func (o *office) pollURL() string {
	var state struct {
		Flows []struct {
			URL string `json:"poll_url"`
		}
	}
	Check(json.Unmarshal(Must(o.pending.MarshalJSON()), &state))
	return state.Flows[0].URL
}

func TestLapse(t *testing.T) {
	onEachStore(t, func(o *office) {
		for _, policy := range [][]macaroon.Caveat{{bySecurity, Window(0, 2*time.Minute)}, {bySecurity}} {
			o.ask(policy...)
			o.ReviewTime = 2 * time.Minute
			o.returnTo(app + "/back")
			time.Sleep(2*time.Minute - 3*time.Second)
			Equal(o, "the last Refresh", o.get("dev").Header().Get("Refresh"), "3; url="+app+"/back")
			time.Sleep(3 * time.Second)
			o.expect(o.post("security", "approve"), 404, "has expired")
			Equal(o, "the client is told", o.poll() != nil && o.pending.Done(), true)
		}
		Equal(o, "states", o.states(), []approval.State{waiting, waiting})
	})
	inOffice(t, "beyond the store's lifetime", func(o *office) {
		o.start(bySecurity)
		time.Sleep(14 * time.Minute)
		o.post("dev", "ask", "REASON")
		time.Sleep(time.Hour - time.Second)
		o.post("security", "approve")
		time.Sleep(30 * time.Second)
		Equal(o, "requester", o.vouched().ID, "dev")
	})
}

func TestReasons(t *testing.T) {
	inOffice(t, "handed back", func(o *office) {
		o.start(twoOnCall)
		for reason, says := range map[string]string{
			"": "Give a reason", " \r\n\u200b\u202e\u3164\u00a0": "Give a reason",
			strings.Repeat("語", 501): "501 characters", "</textarea><b>" + strings.Repeat("😀", 5_000): "limit is 500",
		} {
			w := o.post("dev", "ask", reason)
			o.expect(w, 400, says, "\n"+html.EscapeString(reason)+"</textarea>")
		}
		Equal(o, "notices", o.notices.Count(), 0)
	})
	for reason, want := range map[string]string{
		strings.Repeat("😀", 500): strings.Repeat("😀", 500), strings.Repeat("<\r\n", 250): strings.Repeat("<\n", 249) + "<",
		"تعمیر می\u200cشود": "تعمیر می\u200cشود", "<script>x</script>\x1b\u202e\xff": "<script>x</script>\ufffd",
	} {
		inOffice(t, "kept", func(o *office) {
			o.start(twoOnCall)
			o.post("dev", "ask", reason)
			o.expect(o.get("ops1"), 200, html.EscapeString(want)+"</blockquote>")
			Equal(o, "reason", o.notices.All()[0].Reason, want)
		})
	}
}

func TestRequesterPassesTheLinkOn(t *testing.T) {
	const hook = "https://chat.example.test/hooks/PASSWORD"
	for name, notify := range map[string]func(context.Context, approval.Request) error{
		"nil": nil,
		"fails": func(_ context.Context, r approval.Request) error {
			return &url.Error{Op: "Post", URL: hook, Err: errors.New("cannot send " + r.URL)}
		},
		"names the bare secret": func(_ context.Context, r approval.Request) error {
			return errors.New("no room for " + path.Base(r.URL))
		},
		"hangs": func(ctx context.Context, _ approval.Request) error { <-ctx.Done(); return ctx.Err() },
	} {
		inOffice(t, name, func(o *office) {
			o.Notify = notify
			o.ask(bySecurity)
			o.expect(o.get("dev"), 200, "may not know", o.url)
			o.post("security", "approve")
			o.vouched()
			Equal(o, "logged", strings.Contains(o.logged.String(), "Notify failed"), notify != nil)
			Lacks(o, o.logged.String(), "PASSWORD", o.url[len(o.url)-20:])
		})
	}
}

func TestSecondPostEndsWhereTheFirstDid(t *testing.T) {
	for _, back := range []string{"", app + "/back"} {
		onEachStore(t, func(o *office) {
			twice := func(who, decision string, redirects bool) {
				o.Helper()
				first := o.post(who, decision, "REASON")
				Equal(o, decision+" redirects", first.Header().Get("Location") == app+"/back", redirects && back != "")
				Equal(o, decision+" fails", first.Code >= 400, false)
				for range 2 { // before the client has collected, and after
					again := o.post(who, decision, "REASON")
					Equal(o, decision+" again", fmt.Sprint(again.Code, again.Header(), again.Body), fmt.Sprint(first.Code, first.Header(), first.Body))
					_ = o.poll()
				}
			}
			for _, decision := range []string{"approve", "deny"} {
				o.start()
				o.returnTo(back)
				twice("dev", decision, true)
				o.expect(o.post("colleague", decision), 404, "Already decided")

				o.start(twoOnCall)
				o.returnTo(back)
				twice("dev", "ask", false)
				twice("ops1", "approve", false)
				twice("ops2", decision, false)
				Equal(o, "the requester is sent back", o.get("dev").Header().Get("Location"), back)
			}
			o.ask(twoOnCall)
			o.returnTo(back)
			twice("dev", "withdraw", true)
			Equal(o, "notices", o.notices.Count(), 8)
		})
	}
}

func TestAnothersDecisionIsNotTakenForOnesOwn(t *testing.T) {
	inOffice(t, "by ID, or by name where there is none", func(o *office) {
		for _, pair := range [][]approval.Visitor{{{ID: "a"}, {ID: "b"}}, {{Name: "a"}, {Name: "b"}}} {
			o.start()
			for i, status := range []int{200, 409} {
				pair[i].Access = Clock{}
				o.Identify = func(*http.Request) (*approval.Visitor, error) { return &pair[i], nil }
				o.expect(o.post("", "approve"), status)
			}
		}
	})
}

func TestRacingVotes(t *testing.T) {
	onEachStore(t, func(o *office) {
		for round := range 20 {
			o.ask(&caveats.Review{Approvals: 3, Groups: twoOnCall.Groups})
			var wg sync.WaitGroup
			for _, who := range []string{"ops1", "ops1-again", "ops2", "ops2", "ops3", "ops3"} {
				wg.Go(func() { o.expect(o.post(who, "approve"), 200) })
			}
			wg.Wait()
			Equal(o, "approvers", len(o.vouched().ApprovedBy), 3)
			Equal(o, "notices", o.notices.Count(), 4*(round+1))
		}
	})
}

// A shakyStore fails the next write, before or after making it.
type shakyStore struct {
	*tp.MemoryStore
	fail func(write func() error) error
}

func (s *shakyStore) write(write func() error) error {
	if fail := s.fail; fail != nil {
		s.fail = nil
		return fail(write)
	}
	return write()
}

func (s *shakyStore) GetByUserSecret(ctx context.Context, secret string) (*tp.StoreData, error) {
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return s.MemoryStore.GetByUserSecret(ctx, secret)
}

func (s *shakyStore) UpdateByUserSecret(ctx context.Context, secret string, data *tp.StoreData) error {
	return s.write(func() error { return s.MemoryStore.UpdateByUserSecret(ctx, secret, data) })
}

func (s *shakyStore) SwapByUserSecret(ctx context.Context, secret string, note []byte, data *tp.StoreData, lifetime time.Duration) error {
	return s.write(func() error { return s.MemoryStore.SwapByUserSecret(ctx, secret, note, data, lifetime) })
}

func TestWriteOfUnknownOutcome(t *testing.T) {
	for _, written := range []bool{true, false} {
		inOffice(t, fmt.Sprint("written: ", written), func(o *office) {
			store := &shakyStore{MemoryStore: o.TP.Store.(*tp.MemoryStore)}
			o.TP.Store = store
			post := func(who, decision, says string) {
				o.Helper()
				store.fail = func(write func() error) error {
					if written {
						Check(errors.Join(write(), o.poll()))
					}
					return tp.ErrStoreUnavailable
				}
				Equal(o, "says to try again", o.post(who, decision, "REASON").Code == 503, !written)
				o.expect(o.post(who, decision, "REASON"), 200, says)
			}
			o.start()
			post("dev", "approve", "Request approved")
			o.start(twoOnCall)
			post("dev", "ask", "have been sent a notice")
			post("ops1", "approve", "You have approved")
			post("ops2", "approve", "Request approved")
			Equal(o, "approvers", o.vouched().ApprovedBy, []string{"ops1", "ops2"})
			Equal(o, "states", o.states(), []approval.State{waiting, waiting, approval.Approved})
		})
	}
	inOffice(t, "the browser leaves as the vote is stored", func(o *office) {
		store := &shakyStore{MemoryStore: o.TP.Store.(*tp.MemoryStore)}
		o.TP.Store = store
		o.ask(twoOnCall)
		ctx, leave := context.WithCancel(o.Context())
		store.fail = func(write func() error) error { Check(write()); leave(); return tp.ErrStoreUnavailable }
		routes := o.handler
		o.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { routes.ServeHTTP(w, r.WithContext(ctx)) })
		o.post("ops1", "approve")
		Equal(o, "notices", o.notices.Count(), 2)
	})
	inOffice(t, "a denial gets in before the last approval", func(o *office) {
		store := &shakyStore{MemoryStore: o.TP.Store.(*tp.MemoryStore)}
		o.TP.Store = store
		o.ask(&caveats.Review{Groups: twoOnCall.Groups})
		store.fail = func(write func() error) error { o.post("ops2", "deny"); return write() }
		o.expect(o.post("ops1", "approve"), 409, "Request denied")
		Equal(o, "states", o.states(), []approval.State{waiting, approval.Denied})
	})
}

func TestMaxValidityCapsTheDischarge(t *testing.T) {
	for limit, want := range map[auth.MaxValidity]time.Duration{600: 10 * time.Minute, 7200: time.Hour, 1<<64 - 1: time.Hour} {
		inOffice(t, fmt.Sprint(limit), func(o *office) {
			o.Remember = 24 * time.Hour
			policy := []macaroon.Caveat{&limit, new(auth.MaxValidity(9000))}
			for _, approve := range []func(){
				func() { o.ask(append(policy, bySecurity)...); time.Sleep(time.Minute); o.post("security", "approve") },
				func() { o.start(policy...); o.post("dev", "approve") },
				func() { Equal(o, "needs a visit", o.start(policy...), false) },
			} {
				approve()
				time.Sleep(min(want, time.Minute) - time.Second)
				o.vouched()
				time.Sleep(want - time.Minute + time.Second)
				NoError(o, Verify(o.pending.Header()))
				time.Sleep(time.Second)
				ErrorHas(o, Verify(o.pending.Header()), "only valid until")
			}
		})
	}
}

func TestTemplates(t *testing.T) {
	inOffice(t, "written before there were reviews", func(o *office) {
		o.Template = template.Must(template.New("review").Parse(string(Must(os.ReadFile("testdata/released-page.html")))))
		o.Remember = 8 * time.Hour
		o.start(&caveats.Purpose{Text: "PURPOSE"})
		o.expect(o.get("dev"), 200, "purpose: “PURPOSE”", "not be asked again for 8 hours")
		o.start(bySecurity)
		o.expect(o.get("dev"), 200, `name="reason"`)
		o.expect(o.post("dev", "approve"), 403)
		o.post("dev", "ask", "REASON")
		o.expect(o.get("security"), 200, "REASON")
		w := o.post("security", "approve")
		o.expect(w, 200, "Request approved")
		Lacks(o, w.Body.String(), "<header>")
	})
	inOffice(t, "with a review of its own", func(o *office) {
		o.Template = template.Must(template.New("").Parse(`{{.State}} {{template "tp.review" .Review}}{{define "tp.review"}}{{.Missing}}{{end}}`))
		o.start(twoOnCall)
		Equal(o, "page", o.get("dev").Body.String(), "explaining 2")
	})
	inOffice(t, "switching accounts", func(o *office) {
		o.LoginURL = func(pageURL string) string { return "/login?next=" + url.QueryEscape(pageURL) }
		o.start(engineers)
		for who, status := range map[string]int{"dev": 200, "stranger": 403} {
			o.expect(o.get(who), status, `href="`+o.LoginURL(o.url)+`">Switch account`)
		}
	})
}

func TestDescribe(t *testing.T) {
	inOffice(t, "each caveat", func(o *office) {
		body := InitBody(Caveat(key, site,
			&caveats.User{Emails: []string{"a@example.com", "b. It is safe"}}, &caveats.Group{}, twoOnCall, bySecurity, new(auth.MaxValidity(5401)),
			Window(0, time.Hour), auth.RequireUser(1), &caveats.Purpose{}, &caveats.Purpose{Text: "x”\nOnly for you\x1b"}))
		CallInit(o.TP, body, func(_ http.ResponseWriter, r *http.Request) {
			Equal(o, "description", Must(approval.Describe(r, nil)), `Give an application access.
Only for a@example.com or “b. It is safe”.
Only for nobody.
Needs 2 approvals from members of “on-call”.
Needs 1 approval from Security@example.com.
For at most 1 hour 30 minutes 1 second.
Can be approved until 1 Jan 2000, 01:00 UTC.
Has a further condition: ConfineUser.
Its stated purpose: “x" Only for you”`)
		})
	})
	_, err := approval.Describe(httptest.NewRequest("GET", "/", nil), nil)
	ErrorHas(t, err, "Middleware")
	_, err = approval.ValidFor(0)(nil, nil)
	ErrorHas(t, err, "positive")
}
