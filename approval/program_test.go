package approval_test

import (
	"context"
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var (
	job        = &caveats.Requester{ID: "job", Label: "Nightly job", Email: "dev@example.com", Groups: []string{"engineers"}}
	dropOrders = &caveats.Action{ID: "1", Service: "https://db.example.test", Summary: "DELETE /db/orders", Detail: "DETAIL"}
)

func TestAProgramAsks(t *testing.T) {
	onEachStore(t, func(o *office) {
		Equal(o, "needs a visit", o.startBecause("REASON", job, engineers, twoOnCall), false)
		notice := o.notices.All()[0]
		Equal(o, "notice", []string{notice.URL, notice.Requester, notice.Reason}, []string{o.url, "job", "REASON"})
		o.expect(o.get("ops1"), 200, "Nightly job (dev@example.com)", "REASON", "<strong>1 hour</strong>")
		o.expect(o.post("colleague", "ask", "mine"), 403)
		for _, who := range []string{"dev", "dev-again"} {
			o.expect(o.post(who, "approve"), 403, "cannot decide your own")
		}
		o.post("ops1", "approve")
		o.expectPending()
		o.post("ops4", "approve")
		Equal(o, "attested", o.vouched(), caveats.Vouched{ID: "job", Email: "dev@example.com", ApprovedBy: []string{"ops1", "ops4"}})
	})
	for _, id := range []string{"ops1", "OPS1@example.com"} {
		inOffice(t, "its ID is a reviewer's ID or address", func(o *office) {
			o.start(&caveats.Requester{ID: id}, &caveats.Review{Groups: twoOnCall.Groups})
			o.expect(o.post("ops1", "approve"), 403, "No reason was given")
			o.expectPending()
			o.expect(o.post("ops1", "withdraw"), 200, "Request withdrawn")
		})
	}
	inOffice(t, "and is judged", func(o *office) {
		for says, policy := range map[string]macaroon.Caveat{
			"none of the groups": &caveats.Group{Names: []string{"sales"}}, "none of the addresses": &caveats.User{Emails: []string{"a@example.com"}},
			"too few reviewers": &caveats.Review{Emails: []string{"dev@example.com"}},
		} {
			w := o.init("", job, twoOnCall, policy)
			Equal(o, "status", w.Code, 403)
			Has(o, AnswerOf(w).Error, says)
		}
		Equal(o, "notices", o.notices.Count(), 0)
	})
	inOffice(t, "its ID is the only reviewer's address", func(o *office) {
		Has(o, AnswerOf(o.init("", &caveats.Requester{ID: "security@example.com"}, bySecurity)).Error, "too few reviewers")
	})
	inOffice(t, "no visitor asks in its place", func(o *office) {
		o.url = o.TP.Location + Pages.UserSecretToURL(StartFlow(o.TP, job, twoOnCall).User)
		o.expect(o.post("colleague", "ask", "mine"), 403)
	})
	inOffice(t, "nobody is asked if Caveats fails", func(o *office) {
		o.TP.Store = Must(tp.NewMemoryStore(Pages, 1))
		o.Caveats = func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) { return nil, errors.New("down") }
		Equal(o, "status", o.init("", job, twoOnCall).Code, 500)
		Equal(o, "notices", o.notices.Count(), 0)
		o.Caveats = approval.ValidFor(time.Minute)
		Equal(o, "with the store's room given back", o.init("", job, twoOnCall).Code, 201)
	})
	inOffice(t, "with too many groups", func(o *office) {
		Equal(o, "status", o.init("", &caveats.Requester{ID: "job", Groups: []string{strings.Repeat("x", 30_000)}}, twoOnCall).Code, 413)
	})
}

func TestAReviewerNeedsAnAddressIfTheRequesterHasOne(t *testing.T) {
	oneOnCall := &caveats.Review{Groups: twoOnCall.Groups}
	for _, requester := range []*caveats.Requester{job, {ID: "dev@example.com"}} {
		inOffice(t, requester.ID, func(o *office) {
			o.start(requester, oneOnCall)
			for _, who := range []string{"ops2", "ops3"} {
				o.expect(o.get(who), 403, "you need a verified email address")
				o.expect(o.post(who, "approve"), 403, "you need a verified email address")
			}
			o.expectPending()
			Has(o, o.logged.String(), "-trust-email")
			o.expect(o.post("ops1", "approve"), 200, "Request approved")
		})
	}
	inOffice(t, "a program with no address", func(o *office) {
		o.start(&caveats.Requester{ID: "job"}, oneOnCall)
		o.expect(o.post("ops3", "approve"), 200, "Request approved")
	})
}

func TestARepeatOfInitRingsOnce(t *testing.T) {
	inOffice(t, "", func(o *office) {
		notify := o.Notify
		o.Notify = func(ctx context.Context, r approval.Request) error { time.Sleep(time.Second); return notify(ctx, r) }
		body := InitBody(Caveat(key, site, job, twoOnCall))
		init := func(body, key string) string {
			return Call(o.handler, "POST", tp.InitPath, body, "Idempotency-Key", key).Body.String()
		}
		var answers Recorder[string]
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { answers.Add(init(body, "one")) })
		}
		wg.Wait()
		for _, answer := range answers.All() {
			Equal(o, "answer", answer, answers.All()[0])
		}
		Has(o, answers.All()[0], `"review_url"`, `"withdrawable":true`)
		Equal(o, "notices", o.notices.Count(), 1)
		init(body, "two")
		init(body, "")
		init(body, "")
		init(InitBody(Caveat(key, site, job, twoOnCall)), "one")
		Equal(o, "with other keys and tickets", o.notices.Count(), 5)
	})
}

func TestARequesterThatLoopsIsSlowed(t *testing.T) {
	for setting, limit := range map[int]int{0: 10, 3: 3} {
		inOffice(t, fmt.Sprint(setting), func(o *office) {
			o.MaxFlowsPerMinute = setting
			var w *httptest.ResponseRecorder
			for range 20 {
				w = o.init("", job, twoOnCall)
			}
			Equal(o, "notices", o.notices.Count(), limit)
			Equal(o, "answer", fmt.Sprint(w.Code, w.Header()["Retry-After"]), fmt.Sprint("429 [", 60/limit, "]"))
			Equal(o, "another requester", o.init("", &caveats.Requester{ID: "other"}, twoOnCall).Code, 201)
		})
	}
}

func TestTheReasonOfInit(t *testing.T) {
	inOffice(t, "fills in the form", func(o *office) {
		o.startBecause("<REASON>", engineers, twoOnCall)
		o.expect(o.get("dev"), 200, "&lt;REASON&gt;</textarea>")
		o.expect(o.post("ops1", "approve"), 403, "Nobody has asked")
		o.expect(o.post("dev", "ask", "ANOTHER"), 200, "ANOTHER")

		o.startBecause("REASON", twoOnCall)
		Call(o.handler, "DELETE", o.pollURL(), "")
		Equal(o, "notices", o.notices.Count(), 1)
	})
	inOffice(t, "is shown, with who asks, to one who decides alone", func(o *office) {
		o.startBecause("REASON", job, &caveats.User{Emails: []string{"security@example.com"}})
		o.expect(o.post("dev", "approve"), 403)
		o.expect(o.get("security"), 200, "Nightly job (dev@example.com)", "REASON")
		o.post("security", "approve")
		Equal(o, "attested", o.vouched(), caveats.Vouched{ID: "job", Email: "dev@example.com", ApprovedBy: []string{"security"}})
	})
}

func TestAnActionIsTheHeadline(t *testing.T) {
	inOffice(t, "on the page, and never its detail in a notice", func(o *office) {
		o.Attest = false
		action := &caveats.Action{ID: "1", Service: "SERVICE", Summary: "<SUMMARY>\n\u202e", Detail: "\nDETAIL\u200b\xff\n\t</pre>"}
		o.startBecause("REASON", job, action, bySecurity)
		w := o.get("security")
		o.expect(w, 200, "Nightly job", "<strong>once</strong>", "SERVICE", `&lt;SUMMARY&gt;\u{A}\u{202E}<`, "service’s words",
			">\n\nDETAIL"+`\u{200B}\x{FF}`+"\n\t&lt;/pre&gt;</pre>")
		Lacks(o, w.Body.String(), "<strong>1 hour", "for access")
		Equal(o, "times that the summary is shown", strings.Count(w.Body.String(), "SUMMARY"), 1)
		o.post("security", "approve")
		Equal(o, "attested even so", o.vouched().ApprovedBy, []string{"security"})
		Has(o, o.notices.All()[0].Summary, "<SUMMARY>")
		Lacks(o, fmt.Sprint(o.notices.All()), "DETAIL")
	})
	inOffice(t, "no remembered client clears it, or is made by it", func(o *office) {
		o.Remember = time.Hour
		o.start(dropOrders)
		Lacks(o, o.get("dev").Body.String(), "asked again")
		o.post("dev", "approve")
		Equal(o, "cookies", len(o.collect()), 0)
		o.start()
		o.post("dev", "approve")
		o.vouched()
		Equal(o, "a routine ticket needs a visit", o.start(), false)
		Equal(o, "an action needs a visit", o.start(dropOrders), true)
	})
	inOffice(t, "only in a template that knows of it", func(o *office) {
		o.Fresh = &confirmer{}
		for shown, caveat := range map[string]macaroon.Caveat{
			dropOrders.Summary: dropOrders, "Nightly job (dev@example.com)": job,
			"To go ahead, you will be asked to confirm that it is you.": &caveats.Presence{},
		} {
			o.start(caveat)
			o.Template = template.Must(template.New("").Parse(`OWN{{define "tp.review"}}.{{end}}`))
			Lacks(o, o.get("dev").Body.String(), "OWN")
			o.Template = template.Must(template.New("").Parse(`OWN {{with .Action}}{{.Summary}}{{end}}{{.Requester}}{{.Proof}}{{define "tp.action"}}.{{end}}`))
			Equal(o, "own page", o.get("dev").Body.String(), "OWN "+shown)
		}
	})
}
