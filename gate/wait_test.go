package gate_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/store/ledger"
	"github.com/macfly-go/tp/internal/store/sealed"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestAGateThatWaits(t *testing.T) {
	c := dropOrders()
	withWait(t, "runs the request when it is approved", func(a *waitingAPI) {
		log, logged := CaptureLog()
		a.Gate.Log = log
		r := c.request("")
		r.Header.Set("Approval-Reason", "REASON")
		answer := a.start(r)
		time.Sleep(29 * time.Second)
		Equal(a, "ran early", a.ran.Count(), 0)
		a.takes(0, func() { a.decide("approve"); Equal(a, "status", (<-answer).Code, 200) })
		Equal(a, "ran", a.ran.All(), []string{"DELETE /db/orders"})
		Equal(a, "reason", a.notices.All()[0].Reason, "REASON")

		link := a.pending(c)
		Equal(a, "the next one asks again", a.rings(), 2)
		Has(a, logged.String(), `approved_by="[ops]"`, "is waiting for approval")
		Lacks(a, logged.String(), link[strings.LastIndex(link, "/"):], "fm2_", "level=error")
	})
	withWait(t, "keeps the review open between calls", func(a *waitingAPI) {
		var link string
		a.takes(a.Wait, func() { link = a.pending(c) })
		Equal(a, "link", a.pending(c), link)

		before := a.toThirdParty.Load()
		time.Sleep(20 * time.Minute)
		a.decide("approve")
		time.Sleep(20 * time.Minute)
		Equal(a, "traffic and runs while nobody waits", []int{int(a.toThirdParty.Load() - before), a.ran.Count()}, []int{0, 0})
		a.takes(0, func() { Equal(a, "status", a.send(c, "").Code, 200) })
		Equal(a, "rings", a.rings(), 1)
	})
	withWait(t, "keeps other requests and callers apart", func(a *waitingAPI) {
		a.pending(c)
		a.decide("approve")
		otherBody, otherCaller := dropOrders(), dropOrders()
		otherBody.body, otherCaller.header["Caller"] = "x", []string{"other"}
		a.pending(otherBody)
		a.pending(otherCaller)
		Equal(a, "rings and runs", []int{a.rings(), a.ran.Count()}, []int{3, 0})
	})
	withWait(t, "runs one of several who wait", func(a *waitingAPI) {
		statuses := make(chan int)
		for range 5 {
			go func() { statuses <- a.send(c, "").Code }()
		}
		time.Sleep(time.Second)
		a.decide("approve")
		Equal(a, "statuses", slices.Sorted(slices.Values([]int{<-statuses, <-statuses, <-statuses, <-statuses, <-statuses})), []int{200, 409, 409, 409, 409})
		Equal(a, "rings and runs", []int{a.rings(), a.ran.Count()}, []int{1, 1})
	})
	withWait(t, "repeats a denial for five minutes", func(a *waitingAPI) {
		a.pending(c)
		a.decide("deny")
		for range 2 {
			time.Sleep(4 * time.Minute)
			a.takes(0, func() { a.refused(a.send(c, ""), 403, "ops@example.com", "not today") })
		}
		time.Sleep(time.Minute + time.Second)
		a.pending(c)
		Equal(a, "rings and runs", []int{a.rings(), a.ran.Count()}, []int{2, 0})
	})
	withWait(t, "asks again after the review has expired", func(a *waitingAPI) {
		for i, lifetime := range []time.Duration{10 * time.Minute, 3 * time.Hour} { // the gate's, and then the third party's
			a.Lifetime, c.body = lifetime, lifetime.String()
			link := a.pending(c)
			time.Sleep(61 * time.Minute)
			Equal(a, "has a new link", a.pending(c) != link, true)
			Equal(a, "rings", a.rings(), 2*i+2)
		}
		c.body = ""
	})
	withWait(t, "asks once in a call", func(a *waitingAPI) {
		a.Wait = 5 * time.Hour
		a.refused(a.send(c, ""), 503, "has expired", "a new review")
		Equal(a, "rings", a.rings(), 1)
	})
	withWait(t, "answers at once where the caller confirms alone", func(a *waitingAPI) {
		a.require(&caveats.User{Emails: []string{"dev@example.com"}})
		var link string
		a.takes(0, func() { link = a.pending(c) })
		answer := a.start(c.request(""))
		a.press(link, "dev", "approve")
		Equal(a, "status", (<-answer).Code, 200)
	})
	withWait(t, "gives a challenge for an Approval header", func(a *waitingAPI) {
		token := a.expect(a.send(c, "ask"), 403, "needs approval;")
		Equal(a, "status", a.send(c, Header(token, Discharge(Key, ticketOf(token), vouched))).Code, 200)
		Equal(a, "requests to the third party", a.toThirdParty.Load(), 0)

		a.decision = "approve" // after a minute, which is longer than the wait
		Equal(a, "through the transport", Must(a.put(a.Context(), FirstParty, nil)), 200)
		req := Must(http.NewRequest("PUT", FirstParty, nil))
		req.Header.Set("Approval", token)
		resp := Must(a.client.Do(req))
		Equal(a, "with the caller's own header", []any{resp.StatusCode, resp.Body.Close(), a.rings()}, []any{403, nil, 1})

		a.network.Handle("https://lure.example.test", http.RedirectHandler(FirstParty, http.StatusTemporaryRedirect).ServeHTTP)
		Equal(a, "after a redirect", []int{Must(a.put(a.Context(), "https://lure.example.test", nil)), a.rings()}, []int{403, 1})
	})
	withWait(t, "shows 32 KiB, all of it escaped", func(a *waitingAPI) {
		big := dropOrders()
		big.body = "\u202e" + strings.Repeat("<", 32<<10-len(`DELETE /db/ordersBody, 32000 bytes:`+"\n"+`\u{202E}`))
		a.expect(a.send(big, "ask"), 413, "limit is 2500")
		answer := a.start(big.request(""))
		a.decide("approve")
		Equal(a, "status", (<-answer).Code, 200)
		big.body += "<"
		a.refused(a.send(big, ""), 413, "limit is 32768")
		Equal(a, "rings", a.rings(), 1)
	})
	withWait(t, "refuses a reason that is too long", func(a *waitingAPI) {
		r := c.request("")
		r.Header.Set("Approval-Reason", strings.Repeat("x", 501))
		a.refused(a.serve(r), 400, "Approval-Reason", "500")
		Equal(a, "rings", a.rings(), 0)
	})
	withWait(t, "drains", func(a *waitingAPI) {
		answer := a.start(c.request(""))
		a.takes(0, func() {
			a.Drain()
			a.refused(<-answer, 503, "waiting for approval")
			a.pending(c)
			a.decide("approve")
			Equal(a, "an approved request", a.send(c, "").Code, 200)
		})
	})
	withWait(t, "answers before the request's deadline", func(a *waitingAPI) {
		a.refused(a.serve(c.request("").WithContext(Within(a.T, 10*time.Second))), 503, "waiting for approval at")
	})
	withWait(t, "finds a review that began under an old key", func(a *waitingAPI) {
		link := a.pending(c)
		a.Key, a.OldKeys = macaroon.NewEncryptionKey(), []macaroon.EncryptionKey{Key}
		Equal(a, "link", a.pending(c), link)
		a.decide("approve")
		Equal(a, "status", a.send(c, "").Code, 200)
	})
}

func TestWhatMustStillHoldAfterTheWait(t *testing.T) {
	c := dropOrders()
	for name, later := range map[string]*caveats.Requester{"no caller": nil, "another caller": {ID: "other"}} {
		withWait(t, name, func(a *waitingAPI) {
			var caller atomic.Pointer[caveats.Requester]
			caller.Store(&caveats.Requester{ID: "job"})
			a.Caller = func(*http.Request) (*caveats.Requester, error) { return caller.Load(), nil }
			answer := a.start(c.request(""))
			first := caller.Swap(later)
			a.decide("approve")
			a.refused(<-answer, 401)
			Equal(a, "ran", a.ran.Count(), 0)
			caller.Store(first)
			Equal(a, "and nothing was used up", a.send(c, "").Code, 200)
		})
	}
	withWait(t, "the caller's groups", func(a *waitingAPI) {
		third, groups := NewTP(), []string{"dev"}
		a.Caller = func(*http.Request) (*caveats.Requester, error) {
			return &caveats.Requester{ID: "job", Groups: groups}, nil
		}
		a.network.Handle(Location, third.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			groups = nil
			third.RespondDischarge(w, r, vouched, &caveats.Group{Names: []string{"dev"}})
		}), nil).ServeHTTP)
		a.refused(a.send(c, ""), 403, "a caveat of the approval refuses")
	})
	withWait(t, "a revoked approval", func(a *waitingAPI) {
		a.Revocations = revocations(func(string) (bool, error) { return true, nil })
		answer := a.start(c.request(""))
		a.decide("approve")
		a.refused(<-answer, 403, "has been revoked")
		Equal(a, "ran", a.ran.Count(), 0)
	})
	for _, moment := range []string{"while waiting", "after save", "in Caller"} {
		withWait(t, "a caller who leaves "+moment, func(a *waitingAPI) {
			ctx, leave := context.WithCancel(a.Context())
			defer leave()
			var approved atomic.Bool
			leaveIf := func(now string) {
				if approved.Load() && now == moment {
					leave()
				}
			}
			a.store.hook = func(_ context.Context, operation string) error { leaveIf(operation); return nil }
			a.Caller = func(*http.Request) (*caveats.Requester, error) {
				leaveIf("in Caller")
				return &caveats.Requester{ID: "job"}, nil
			}
			spent := ledger.NewMemory(10)
			a.Ledger = ledgerFunc(func(id string, until time.Time) (bool, error) { return spent.Spend(context.Background(), id, until) })

			answer := a.start(c.request("").WithContext(ctx))
			approved.Store(true)
			leaveIf("while waiting")
			a.decide("approve")
			a.refused(<-answer, 503, "has not run")
			time.Sleep(10 * time.Minute) // the third party has forgotten an approval that it delivered
			Equal(a, "ran", a.ran.Count(), 0)
			Equal(a, "the next call", []int{a.send(c, "").Code, a.rings()}, []int{200, 1})
		})
	}
	withWait(t, "a caller who leaves as the approval is delivered", func(a *waitingAPI) {
		ctx, leave := context.WithCancel(a.Context())
		defer leave()
		a.network.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Prefer") == "" {
				a.page.ServeHTTP(w, r)
				return
			}
			a.page.ServeHTTP(httptest.NewRecorder(), r)
			leave()
			<-r.Context().Done()
		})
		answer := a.start(c.request("").WithContext(ctx))
		a.decide("approve")
		<-answer
		time.Sleep(10 * time.Minute)
		Equal(a, "runs before, the next call, and rings", []int{a.ran.Count(), a.send(c, "").Code, a.rings()}, []int{0, 200, 1})
	})
	withAPI(t, "a caller who leaves as the approval is spent", func(a *api) {
		ctx, leave := context.WithCancel(a.Context())
		a.Ledger = ledgerFunc(func(string, time.Time) (bool, error) { leave(); return true, nil })
		a.expect(a.serve(c.request(a.approve(c)).WithContext(ctx)), 503, "cancelled")
		Equal(a, "ran", a.ran.Count(), 0)
	})
}

func TestOutagesDuringAWait(t *testing.T) {
	c := dropOrders()
	for name, proxy := range map[string]http.Handler{
		"502": Respond(502, "from a proxy"), "404": Respond(404, "from a proxy"), "403": Respond(403, "from a proxy"),
		"405 in JSON":         Respond(405, `{"error":"Method Not Allowed"}`),
		"maintenance page":    Respond(200, "<p>Back soon"),
		"page over the limit": Respond(200, strings.Repeat("x", 1<<20+1)),
		"redirect that loops": http.RedirectHandler("/maintenance", http.StatusFound),
	} {
		withWait(t, "of the third party, behind a "+name, func(a *waitingAPI) {
			a.inFront.Store(&proxy)
			a.refused(a.send(c, ""), 503, "third party", "unavailable")
			a.inFront.Store(nil)
			var link string
			a.takes(a.Wait, func() { link = a.pending(c) })

			a.inFront.Store(&proxy)
			a.refused(a.send(c, ""), 503, "third party", "unavailable")
			answer := a.start(c.request(""))
			time.Sleep(10 * time.Second)
			a.inFront.Store(nil)
			a.press(link, "ops", "approve")
			Equal(a, "status and rings", []int{(<-answer).Code, a.rings()}, []int{200, 1})
		})
	}
	withWait(t, "a store that fills up as a review begins", func(a *waitingAPI) {
		a.network.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
			a.failing.Store(new("save"))
			a.page.ServeHTTP(w, r)
		})
		a.refused(a.send(c, ""), 503, "store", "unavailable")
		synctest.Wait()
		Equal(a, "the review", a.notices.All()[1].State, approval.Withdrawn)
	})
	for _, operation := range []string{"get", "save", "after save"} {
		withWait(t, "of the store's "+operation, func(a *waitingAPI) {
			a.pending(c)
			a.decide("approve")
			a.failing.Store(&operation)
			a.refused(a.send(c, ""), 503, "store", "unavailable")
			Equal(a, "ran", a.ran.Count(), 0)
			a.failing.Store(nil)
			Equal(a, "status and rings", []int{a.send(c, "").Code, a.rings()}, []int{200, 1})
		})
	}
	withWait(t, "of the store, for a moment", func(a *waitingAPI) {
		answer := a.start(c.request(""))
		a.failing.Store(new("after save"))
		a.decide("approve")
		time.Sleep(time.Second)
		a.failing.Store(nil)
		Equal(a, "status", (<-answer).Code, 200)
		a.pending(c)
	})
	withWait(t, "of the store, once the approval is spent", func(a *waitingAPI) {
		a.pending(c)
		a.decide("approve")
		a.failing.Store(new("remove"))
		Equal(a, "status", a.send(c, "").Code, 200)
		a.failing.Store(nil)
		a.refused(a.send(c, ""), 409, "may have run")
		a.pending(c)
		Equal(a, "ran", a.ran.Count(), 1)
	})
	withWait(t, "a call that is overtaken leaves the next review alone", func(a *waitingAPI) {
		slowCall, overtaken := context.WithValue(a.Context(), modelCallKey{}, true), make(chan struct{})
		a.store.hook = func(ctx context.Context, operation string) error {
			if operation == "save" && ctx.Value(modelCallKey{}) != nil {
				<-overtaken
			}
			return nil
		}
		fast, slow := a.start(c.request("")), a.start(c.request("").WithContext(slowCall))
		a.decide("approve")
		Equal(a, "status", (<-fast).Code, 200)
		next := a.start(c.request(""))
		close(overtaken)
		a.refused(<-slow, 409)
		Equal(a, "link", a.pending(c), (<-next).Header().Get("Approval-Pending"))
	})
	withWait(t, "a third party that refuses or limits", func(a *waitingAPI) {
		a.Wait = time.Millisecond
		for i := range 10 {
			c.body = strings.Repeat("x", i)
			a.pending(c)
		}
		c.body = "one too many"
		w := a.send(c, "")
		a.refused(w, 429, "too many")
		Equal(a, "headers", []string{w.Header().Get("Retry-After"), w.Header().Get("Approval-Pending")}, []string{"6", ""})
		a.require(&caveats.Review{Emails: []string{"dev@example.com"}})
		a.refused(a.send(c, ""), 403, "too few reviewers")
	})
}

func TestAWaitOutlastsTheServersTimeouts(t *testing.T) {
	type hidden struct{ http.ResponseWriter }
	for name, wrap := range map[string]func(http.ResponseWriter) http.ResponseWriter{
		"200 OK":                  func(w http.ResponseWriter) http.ResponseWriter { return w },
		"503 Service Unavailable": func(w http.ResponseWriter) http.ResponseWriter { return hidden{w} },
	} {
		withWait(t, name, func(a *waitingAPI) {
			a.Wait, a.decision = time.Hour, "approve"
			a.network.Serve(FirstParty, &http.Server{
				Handler:     http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { a.handler.ServeHTTP(wrap(w), r) }),
				ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second,
			})
			resp := Must(a.network.Client().Post(FirstParty, "text/plain", strings.NewReader("one")))
			Equal(a, "status", []any{resp.Status, resp.Body.Close()}, []any{name, nil})
			time.Sleep(time.Minute)
		})
	}
}

func TestAMultipartFormMatchesUnderAnotherBoundary(t *testing.T) {
	form := func(value string, boundary ...string) call {
		var body bytes.Buffer
		writer := multipart.NewWriter(&body)
		for _, own := range boundary {
			Check(writer.SetBoundary(own))
		}
		Check(writer.WriteField("table", value))
		Check(writer.WriteField("mode", "drop"))
		Check(writer.Close())
		c := dropOrders()
		c.body, c.header["Content-Type"] = body.String(), []string{writer.FormDataContentType()}
		return c
	}
	withWait(t, "", func(a *waitingAPI) {
		a.handler = a.Require(onCall)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			a.ran.Add(r.Header.Get("Content-Type") + string(Must(io.ReadAll(r.Body))))
		}))
		const boundary = "needs quotes: urlencoded"
		const endsEarly = "orders\r\n--" + boundary + "--" // under that boundary, the form has one field
		shown := form("orders", "another one: in quotes")
		for _, c := range []call{form(endsEarly, "other: boundary"), shown} {
			a.pending(c)
			a.decide("approve")
		}
		otherType := form("orders", boundary)
		otherType.header["Content-Type"][0] += "; charset=utf-7"
		for _, c := range []call{form(endsEarly, boundary), form("users", boundary), otherType} {
			a.pending(c)
		}
		a.expect(a.send(form("orders"), a.approve(form("orders"))), 403, "another request")
		Equal(a, "status", a.send(form("orders", boundary), "").Code, 200)
		Equal(a, "ran", a.ran.All(), []string{shown.header.Get("Content-Type") + shown.body})
	})
}

// Each line of the file is a record's state, bucket, key and value. They were sealed with a
// key of zeros, at the start of testing/synctest's clock. Every later release must read them.
func TestRecordVersion1(t *testing.T) {
	statuses := map[string]int{"asking": 503, "open": 503, "approved": 200, "refused": 403}
	for line := range strings.Lines(string(Must(os.ReadFile("testdata/record-v1.txt")))) {
		fields := strings.Fields(line)
		withWait(t, fields[0], func(a *waitingAPI) {
			c := a.asInTheFixture()
			a.Wait = time.Second
			a.network.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
				Equal(a, "the gate's request", r.Method, "GET")
				w.WriteHeader(http.StatusAccepted)
			})
			Must(a.KV.CompareAndSwap(a.Context(), fields[1], fields[2], nil, Must(hex.DecodeString(fields[3])), time.Now().Add(time.Hour)))
			w := a.send(c, "")
			Equal(a, "status and link", []any{w.Code, w.Header().Get("Approval-Pending") != ""}, []any{statuses[fields[0]], fields[0] == "open"})
			Lacks(a, w.Body.String(), "unavailable")

			key := Must(sealed.NewKey(a.Key, "gate: open requests"))
			later := Must(key.Seal(map[string]any{"version": 2, "state": "refused"}, fields[1], fields[2]))
			Must(a.KV.CompareAndSwap(a.Context(), fields[1], fields[2], Must(a.KV.Get(a.Context(), fields[1], fields[2])), later, time.Now().Add(time.Hour)))
			a.refused(a.send(c, ""), 503, "store")
		})
		delete(statuses, fields[0])
	}
	Equal(t, "states with no fixture", len(statuses), 0)
}
