package approval_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// init makes an init request with the cookie, whatever its attributes say.
func (o *office) init(cookie string, policy ...macaroon.Caveat) *httptest.ResponseRecorder {
	return Call(o.handler, "POST", tp.InitPath, InitBody(Caveat(o.TP.Key, o.TP.Location, policy...)), "Cookie", cookie)
}

func (o *office) isRemembered(cookie string, policy ...macaroon.Caveat) bool {
	w := o.init(cookie, policy...)
	Equal(o, "a renewed cookie", w.Header().Get("Set-Cookie"), "")
	return AnswerOf(w).Discharge != ""
}

// collect returns the cookies that come with the flow's result.
func (o *office) collect() []*http.Cookie {
	return Call(o.handler, "GET", o.pollURL(), "", "Idempotency-Key", "k").Result().Cookies()
}

func TestRememberedClient(t *testing.T) {
	onEachStore(t, func(o *office) {
		o.Remember = 8 * time.Hour
		o.start(engineers)
		o.expect(o.get("dev"), 200, "will not be asked again for 8 hours")
		Equal(o, "the browser's cookies", len(o.post("dev", "approve").Result().Cookies()), 0)
		o.vouched()
		Equal(o, "needs a visit", o.start(&caveats.User{Emails: []string{"dev@example.com"}}), false)
		Equal(o, "attested", o.vouched(), caveats.Vouched{ID: "dev", Email: "dev@example.com"})
		time.Sleep(8 * time.Hour)
		Equal(o, "needs a visit afterwards", o.start(), true)
	})
	inOffice(t, "an approval from before the rules changed", func(o *office) {
		o.Remember = time.Hour
		o.start()
		o.post("dev", "approve")
		o.RememberScope = "stricter"
		Equal(o, "cookies", len(o.collect()), 0)
	})
	inOffice(t, "the cookie", func(o *office) {
		o.Remember = time.Hour
		o.start()
		o.post("dev", "approve")
		o.collect()
		time.Sleep(30 * time.Second)
		c := o.collect()[0]
		Equal(o, "attributes", []any{c.Path, c.MaxAge, c.Secure, c.HttpOnly, c.SameSite}, []any{"/tp" + tp.InitPath, 3570, true, true, http.SameSiteLaxMode})
		cookie := c.Name + "=" + c.Value
		Equal(o, "for a ticket that the person clears", o.isRemembered(cookie, engineers), true)
		Equal(o, "for another's", o.isRemembered(cookie, &caveats.Group{Names: []string{"sales"}}), false)
		Equal(o, "for a review", o.isRemembered(cookie, twoOnCall), false)
		Equal(o, "damaged", o.isRemembered(cookie[:len(cookie)-8]), false)
		Equal(o, "beside a damaged one", o.isRemembered(c.Name+"=x; "+cookie), true)
		o.start()
		o.expect(Call(o.handler, "GET", o.url, "", "Cookie", cookie), 403, "Sign in first")

		o.TP.Key, o.TP.OldKeys = macaroon.NewEncryptionKey(), []macaroon.EncryptionKey{key}
		Equal(o, "after rotation", o.isRemembered(cookie), true)
		for remember, want := range map[time.Duration]bool{0: false, 30 * time.Second: false, 31 * time.Second: true} {
			o.Remember = remember
			Equal(o, "with Remember changed", o.isRemembered(cookie), want)
		}
		o.Remember = 24 * time.Hour
		o.RememberScope = "stricter"
		Equal(o, "under other rules", o.isRemembered(cookie), false)
		o.RememberScope = ""
		home := o.TP.Location
		o.TP.Location = site + "/other"
		o.start()
		o.post("dev", "approve")
		Equal(o, "at another location", o.isRemembered(o.collect()[0].Name+"="+c.Value), false)
		o.TP.Location = home
		time.Sleep(time.Hour - 30*time.Second)
		Equal(o, "after its own hour", o.isRemembered(cookie), false)
	})
}

func TestWhoIsNotRemembered(t *testing.T) {
	inOffice(t, "each", func(o *office) {
		staff["crowded"] = person("crowded", "")
		defer delete(staff, "crowded")
		for range 200 {
			access := staff["crowded"].Access.(*caveats.Person)
			access.Groups = append(access.Groups, rand.Text())
		}
		for who, remember := range map[string]time.Duration{"dev": 0, "ops2": time.Hour, "crowded": time.Hour} {
			o.Remember = remember
			o.start()
			Lacks(o, o.get(who).Body.String(), "asked again")
			o.expect(o.post(who, "approve"), 200)
			o.Remember = time.Hour
			Equal(o, who+"'s cookies", len(o.collect()), 0)
		}
		o.start()
		o.post("dev", "deny")
		Equal(o, "cookies after a denial", len(o.collect()), 0)
		o.ask(bySecurity)
		o.post("security", "approve")
		Equal(o, "cookies after a review", len(o.collect()), 0)
	})
}

func TestFlowsAreLimitedForEachTicket(t *testing.T) {
	inOffice(t, "two a minute", func(o *office) {
		o.MaxFlowsPerMinute = 2
		body := InitBody(Caveat(key, site))
		var answers []string
		for _, wait := range []time.Duration{0, 0, 0, 10500 * time.Millisecond, 20 * time.Second, 0} {
			time.Sleep(wait)
			w := Call(o.handler, "POST", tp.InitPath, body)
			answers = append(answers, fmt.Sprint(w.Code, " ", w.Header().Get("Retry-After")))
		}
		Equal(o, "answers", answers, []string{"201 ", "201 ", "429 30", "429 20", "201 ", "429 30"})
		Equal(o, "another ticket", o.init("").Code, 201)
	})
}

func TestHandlerThatCannotWork(t *testing.T) {
	for name, change := range map[string]func(*approval.Page){
		"no TP": func(p *approval.Page) { p.TP = nil }, "no Identify": func(p *approval.Page) { p.Identify = nil },
		"negative time": func(p *approval.Page) { p.ReviewTime = -1 },
	} {
		inOffice(t, name, func(o *office) {
			change(o.Page)
			Equal(o, "status", Call(o.handler, "POST", tp.InitPath, InitBody(Caveat(key, site))).Code, 500)
		})
	}
	inOffice(t, "no attestation unless asked for", func(o *office) {
		o.Attest = false
		o.start()
		o.post("dev", "approve")
		NoError(o, o.client.Resume(context.Background(), o.pending))
		discharge := Must(macaroon.Decode(Must(macaroon.Parse(o.pending.Header()))[1]))
		Equal(o, "caveats", len(discharge.UnsafeCaveats.Caveats), 1)
	})
}
