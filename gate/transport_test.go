package gate_test

import (
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A circle is a gated API, the approval page, a reviewer and a client.
type circle struct {
	*api
	network  *Network
	client   *http.Client
	notices  Recorder[approval.Request]
	decision string // that the reviewer presses a minute after each notice, if any
	page     http.Handler
}

func inCircle(t *testing.T, name string, test func(*circle)) {
	Subtest(t, name, func(t *testing.T, n *Network) {
		c := &circle{api: newAPI(t, onCall), network: n, decision: "approve"}
		c.Caller = func(r *http.Request) (*caveats.Requester, error) {
			return &caveats.Requester{ID: "job" + r.Header.Get("Caller"), Email: "dev@example.com"}, nil
		}
		c.page = (&approval.Page{
			TP: NewTP(), Describe: approval.Describe, Caveats: approval.ValidFor(time.Hour),
			Identify: func(r *http.Request) (*approval.Visitor, error) {
				who := r.Header.Get("Who")
				return &approval.Visitor{ID: who, Access: &caveats.Person{Email: who + "@example.com", Groups: onCall.Groups}}, nil
			},
			Notify: func(_ context.Context, r approval.Request) error {
				if c.notices.Add(r); r.State == approval.Waiting && c.decision != "" {
					time.AfterFunc(time.Minute, func() {
						Equal(t, "the requester's own approval", c.press(r.URL, "dev", "approve"), 403)
						c.press(r.URL, "ops", c.decision)
					})
				}
				return nil
			},
		}).Handler()
		n.Handle(Location, c.page.ServeHTTP)
		n.Handle(FirstParty, func(w http.ResponseWriter, r *http.Request) { c.handler.ServeHTTP(w, r) })
		c.client = &http.Client{Transport: gate.NewTransport(FirstParty, n.Client().Transport, tp.WithHTTP(n.Client()))}
		test(c)
	})
}

func (c *circle) press(page, who, decision string) int {
	return Call(c.page, "POST", page, url.Values{"decision": {decision}, "reason": {"not today"}}.Encode(),
		"Who", who, "Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Site", "same-origin").Code
}

func (c *circle) put(ctx context.Context, url string, body io.Reader, caller ...string) (status int, err error) {
	req := Must(http.NewRequestWithContext(ctx, "PUT", url, body))
	req.Header["Caller"] = caller
	resp, err := c.client.Do(req)
	Equal(c, "the caller's request is changed", req.Header.Get("Approval"), "")
	if err != nil {
		return 0, err
	}
	return resp.StatusCode, resp.Body.Close()
}

func (c *circle) rings() (n int) {
	synctest.Wait()
	for _, notice := range c.notices.All() {
		if notice.State == approval.Waiting {
			n++
		}
	}
	return n
}

type writingTo struct {
	http.ResponseWriter
	body io.Writer
}

func (w writingTo) Write(p []byte) (int, error) { return w.body.Write(p) }

func TestTransport(t *testing.T) {
	inCircle(t, "waits, and repeats the request", func(c *circle) {
		var open atomic.Int32
		open.Add(1)
		ctx := tp.ContextWithReason(c.Context(), "REASON")
		for _, body := range []io.Reader{nil, strings.NewReader("one"), CountedBody{Reader: strings.NewReader("two"), Open: &open}} {
			Equal(c, "status", Must(c.put(ctx, FirstParty+"/a?b", body)), 200)
		}
		Equal(c, "ran", c.ran.All(), []string{"PUT /a?b", "PUT /a?b one", "PUT /a?b two"})
		Equal(c, "bodies left open", open.Load(), 0)
		Equal(c, "notice", []string{c.notices.All()[0].Summary, c.notices.All()[0].Reason}, []string{"PUT /a?b", "REASON"})
	})
	inCircle(t, "the largest that can be shown", func(c *circle) {
		c.MaxShown = 16 << 10
		body := strings.Repeat("<", c.MaxShown-len("PUT /"+"Body, 16000 bytes:\n"))
		Equal(c, "in the body", Must(c.put(c.Context(), FirstParty, strings.NewReader(body))), 200)
		Equal(c, "one byte more", Must(c.put(c.Context(), FirstParty, strings.NewReader(body+"<"))), 413)
		Equal(c, "in the target", Must(c.put(c.Context(), FirstParty+"?"+strings.Repeat("&", c.MaxShown-len("PUT /?")), nil)), 200)
	})
	inCircle(t, "a denial is remembered for five minutes", func(c *circle) {
		c.decision = "deny"
		for range 5 {
			_, err := c.put(c.Context(), FirstParty, strings.NewReader("one"))
			Has(c, RefusalOf(c.T, err).Msg, "denied by ops@example.com: “not today”")
			time.Sleep(time.Minute)
		}
		Equal(c, "rings", c.rings(), 1)
		for i, ask := range []func() (int, error){
			func() (int, error) { return c.put(c.Context(), FirstParty, strings.NewReader("one")) },
			func() (int, error) { return c.put(c.Context(), FirstParty, strings.NewReader("two")) },
			func() (int, error) { return c.put(c.Context(), FirstParty, strings.NewReader("two"), "other") },
		} {
			_, err := ask()
			ErrorHas(c, err, "denied")
			Equal(c, "rings", c.rings(), 2+i)
		}
		Equal(c, "ran", c.ran.Count(), 0)
	})
	inCircle(t, "a call that is cancelled withdraws", func(c *circle) {
		c.decision = ""
		for i := range 2 {
			_, err := c.put(Within(c.T, time.Minute), FirstParty, nil)
			ErrorIs(c, err, context.DeadlineExceeded)
			Equal(c, "rings", c.rings(), i+1)
		}
		Equal(c, "state", c.notices.All()[1].State, approval.Withdrawn)
	})
	inCircle(t, "asks once for a call", func(c *circle) {
		gated := c.handler
		c.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/moved" && r.Header.Get("Approval") != "ask" {
				http.Redirect(w, r, "/other", http.StatusTemporaryRedirect)
				return
			}
			r.Header.Del("Approval")
			gated.ServeHTTP(w, r)
		})
		for i, path := range []string{"/", "/moved"} {
			Equal(c, "status", Must(c.put(c.Context(), FirstParty+path, nil)), 403)
			Equal(c, "rings", c.rings(), i+1)
		}
	})
	inCircle(t, "behind middleware that compresses", func(c *circle) {
		gated := c.handler
		c.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Encoding", r.Header.Get("Accept-Encoding"))
			packed := gzip.NewWriter(w)
			gated.ServeHTTP(writingTo{w, packed}, r)
			Check(packed.Close())
		})
		for _, encoding := range []string{"gzip", "zstd"} {
			req := Must(http.NewRequest("PUT", FirstParty, strings.NewReader("one")))
			req.Header.Set("Accept-Encoding", encoding)
			resp := Must(c.client.Do(req))
			Equal(c, "answer", []any{resp.StatusCode, resp.Header.Get("Content-Encoding"), resp.Body.Close()}, []any{200, encoding, nil})
		}
		Equal(c, "ran", c.ran.All(), []string{"PUT / one", "PUT / one"})
	})
	inCircle(t, "and only for its own origin", func(c *circle) {
		c.network.Handle("https://relay.example.test", c.handler.ServeHTTP)
		c.network.Handle("https://lure.example.test", http.RedirectHandler(FirstParty, http.StatusTemporaryRedirect).ServeHTTP)
		for _, other := range []string{"https://relay.example.test", "https://lure.example.test"} {
			Equal(c, "status", Must(c.put(c.Context(), other, nil)), 403)
		}
		Equal(c, "rings", c.rings(), 0)
	})
	inCircle(t, "what it cannot do", func(c *circle) {
		c.MaxBody, c.Describe = 2<<20, func(_ *http.Request, body []byte) (string, string) { return fmt.Sprint(len(body)), "" }
		stream := func(size int) io.Reader { return io.MultiReader(strings.NewReader(strings.Repeat("x", size))) }
		_, err := c.put(c.Context(), FirstParty, stream(1<<20+1))
		ErrorHas(c, err, "over 1 MiB")
		Equal(c, "at 1 MiB", Must(c.put(c.Context(), FirstParty, stream(1<<20))), 200)

		_, err = c.client.Do(Must(http.NewRequest("HEAD", FirstParty, nil))) //nolint:bodyclose // there is no answer
		ErrorHas(c, err, "use GET")
		c.Location += "/"
		_, err = c.put(c.Context(), FirstParty, nil)
		ErrorHas(c, err, "spelled alike")
		c.Location = "https://other.example.test"
		_, err = c.put(c.Context(), FirstParty, nil)
		ErrorHas(c, err, `the gate's is "https://other.example.test"`)
		c.handler = Respond(403, "<html>", "Approval-Required", "1")
		_, err = c.put(c.Context(), FirstParty, nil)
		ErrorHas(c, err, "has no token")
		c.handler = Respond(403, "no")
		Equal(c, "another 403", Must(c.put(c.Context(), FirstParty, nil)), 403)
		c.client.Transport = gate.NewTransport("api.example.test", nil)
		_, err = c.put(c.Context(), FirstParty, nil)
		ErrorHas(c, err, "not an absolute")
		Equal(c, "rings", c.rings(), 1)
	})
}
