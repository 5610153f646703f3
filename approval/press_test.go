package approval_test

import (
	"html"
	"html/template"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func (o *office) useBrowser() {
	o.browser, o.LoginURL = Must(cookiejar.New(nil)), func(string) string { return "/login" }
}

var accountField = regexp.MustCompile(`name="account" value="(\w+)"`)

// fillIn shows somebody the form, and returns a function that posts it under any sign-in.
func (o *office) fillIn(who, decision, typed string) (post func(signedIn string) *httptest.ResponseRecorder) {
	form := url.Values{"decision": {decision}, "reason": {typed}, "account": accountField.FindStringSubmatch(o.get(who).Body.String())[1:]}
	return func(signedIn string) *httptest.ResponseRecorder {
		return o.browse("POST", form.Encode(), "Who", signedIn, "Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Site", "same-origin")
	}
}

func TestTypedTextIsForItsAuthorAlone(t *testing.T) {
	expectCleanForm := func(o *office, w *httptest.ResponseRecorder) {
		o.Helper()
		Has(o, w.Body.String(), "\n</textarea>")
		Lacks(o, w.Body.String(), "TYPED", "did not count")
		o.expectPending()
	}
	inOffice(t, "another account signs in", func(o *office) {
		o.useBrowser()
		o.ask(twoOnCall)
		post := o.fillIn("ops1", "deny", "TYPED")
		post("nobody")
		expectCleanForm(o, o.get("ops3"))
		Has(o, o.get("ops1").Body.String(), "TYPED")
		w := post("ops3")
		o.expect(w, 409, "opened under another account")
		expectCleanForm(o, w)
	})
	inOffice(t, "another account comes back from a confirmation", func(o *office) {
		o.useConfirmers()
		o.start(&caveats.Presence{}, twoOnCall)
		o.post("dev", "ask", "TYPED")
		expectCleanForm(o, o.get("colleague"))
	})
	inOffice(t, "the form does not say whose it is", func(o *office) {
		o.useBrowser()
		o.ask(twoOnCall)
		o.expect(o.post("nobody", "deny", "TYPED"), 403, "Copy what you typed", "TYPED", `href="/login"`)
		expectCleanForm(o, o.get("ops3"))
	})
}

func TestAReloadRepeatsNoPress(t *testing.T) {
	// press posts as a browser does, and follows the redirect.
	press := func(o *office, who, decision string) *httptest.ResponseRecorder {
		o.Helper()
		form := "decision=" + decision
		if decision != "approve" {
			form += "&reason=REASON"
		}
		w := o.browse("POST", form,
			"Who", who, "Accept", "text/html", "Content-Type", "application/x-www-form-urlencoded", "Origin", site)
		Equal(o, "status", w.Code, 303)
		Equal(o, "sent to", Must(Must(url.Parse(o.url)).Parse(w.Header().Get("Location"))).String(), o.url)
		_ = o.poll()
		return o.browse("GET", "", "Who", who, "Accept", "text/html")
	}
	onEachStore(t, func(o *office) {
		for decision, says := range map[string]string{"approve": "Request approved", "deny": "Request denied"} {
			o.start()
			o.expect(press(o, "dev", decision), 200, says)
			for _, other := range []string{"colleague", "nobody"} {
				o.expect(o.browse("GET", "", "Who", other, "Accept", "text/html"), 404, "Already decided")
			}

			o.start(twoOnCall)
			o.returnTo(app + "/back")
			o.expect(press(o, "dev", "ask"), 200, "Waiting for approval")
			o.expect(press(o, "ops1", "approve"), 200, "You have approved")
			o.expect(press(o, "ops2", decision), 200, says)
			time.Sleep(2 * time.Minute)
			w := o.post("ops2", decision)
			o.expect(w, 404, `class="problem mild"`, "may have counted")
			Lacks(o, w.Body.String(), "did not count")
		}
	})
}

func TestADamagedLink(t *testing.T) {
	onEachStore(t, func(o *office) {
		o.ask(twoOnCall)
		for _, o.url = range []string{o.url + ".", o.url + ")", o.url[:len(o.url)-3]} {
			w := o.get("ops1")
			o.expect(w, 404, "Check that the link is complete")
			Lacks(o, w.Body.String(), "nothing for you to do")
		}
	})
}

func TestNoPressIsLostInSilence(t *testing.T) {
	for _, typed := range []string{"", "</textarea>NOT TODAY", strings.Repeat("語", 500), strings.Repeat("😀", 500)} {
		inOffice(t, "after the sign-in has ended", func(o *office) {
			o.useBrowser()
			o.ask(twoOnCall)
			Equal(o, "sent to", o.fillIn("ops1", "deny", typed)("nobody").Header().Get("Location"), "/login")
			o.expect(o.get("ops1"), 200, "Your denial did not count: you had to sign in first. Press Deny again", "\n"+html.EscapeString(typed)+"</textarea>")
			o.expectPending()
			o.expect(o.post("ops1", "deny", typed), 200, "Request denied")
			Lacks(o, o.get("ops2").Body.String(), "did not count")
		})
	}
	inOffice(t, "an approval is never carried out by a look", func(o *office) {
		o.useBrowser()
		o.start()
		o.post("nobody", "approve")
		o.expect(o.get("dev"), 200, "Your approval did not count")
		o.expectPending()
	})
	inOffice(t, "an ask", func(o *office) {
		o.useBrowser()
		o.start(twoOnCall)
		o.fillIn("dev", "ask", "TYPED")("nobody")
		o.expect(o.get("dev"), 200, "Your request did not count", "TYPED</textarea>")
		first := o.url
		o.start(twoOnCall)
		Lacks(o, o.get("dev").Body.String(), "TYPED")
		o.url, o.browser = first, nil
		o.post("colleague", "ask", "REASON")
		o.expect(o.post("dev", "ask", "TYPED"), 403, "asked for already", "TYPED")
	})
	inOffice(t, "too long for a cookie", func(o *office) {
		o.useBrowser()
		o.ask(twoOnCall)
		typed := strings.Repeat("x", 5000)
		o.expect(o.fillIn("ops1", "deny", typed)("nobody"), 403, "did not count", typed, `href="/login"`)
		o.expect(o.post("ops1", "deny", typed), 400, "did not count", "5000 characters", typed+"</textarea>")
		o.expectPending()
	})
	inOffice(t, "with no LoginURL", func(o *office) {
		o.ask(twoOnCall)
		o.expect(o.post("nobody", "deny", "TYPED"), 403, "did not count: you are not signed in", "TYPED")
	})
	inOffice(t, "too late", func(o *office) {
		o.useBrowser()
		o.ask(bySecurity, &caveats.Review{Emails: []string{"security@example.com", "ops1@example.com"}})
		o.fillIn("ops1", "deny", "TYPED")("nobody")
		Call(o.handler, "POST", o.url, "decision=approve", "Who", "security", "Origin", site, "Content-Type", "application/x-www-form-urlencoded")
		o.expect(o.get("ops1"), 200, "Request approved", "Your denial did not count: the request was over", "TYPED")
		o.expect(o.post("ops1", "deny", "TYPED"), 409, "did not count", "TYPED")
		time.Sleep(2 * time.Hour)
		o.expect(o.post("ops1", "deny", "TYPED"), 404, "changed nothing", "TYPED")
		Lacks(o, Call(o.handler, "POST", o.url, "reason=TYPED", "Content-Type", "application/x-www-form-urlencoded").Body.String(), "TYPED")
	})
	inOffice(t, "held until the flow is gone", func(o *office) {
		o.useBrowser()
		o.ReviewTime = time.Minute
		o.ask(twoOnCall)
		o.fillIn("ops1", "deny", "TYPED")("nobody")
		time.Sleep(10 * time.Minute)
		o.expect(o.get("ops1"), 404, "Pressing Deny this time changed nothing", "TYPED")
		Lacks(o, o.get("ops3").Body.String()+o.get("nobody").Body.String(), "TYPED")
	})
	inOffice(t, "in an application's template", func(o *office) {
		o.useBrowser()
		o.Template = template.Must(template.New("").Parse(`{{.Message}} <input name="account" value="{{.Account}}">`))
		o.start()
		o.fillIn("dev", "deny", "TYPED")("nobody")
		o.expect(o.get("dev"), 200, "did not count", "TYPED")
	})
}

func TestADenialsReason(t *testing.T) {
	const typed, kept = "<b>no</b>\x1b” ok", "<b>no</b>” ok"
	inOffice(t, "in a review", func(o *office) {
		o.ask(twoOnCall)
		o.post("ops1", "deny", typed)
		o.expect(o.get("dev"), 200, html.EscapeString(kept)+"</blockquote>")
		ErrorHas(o, o.poll(), `denied by Name of ops1 (ops1@example.com): “<b>no</b>" ok”`)
		last := o.notices.All()[1].Review
		Equal(o, "notice", []string{last.DeniedBy, last.DenialReason}, []string{"Name of ops1 (ops1@example.com)", kept})
	})
	inOffice(t, "alone", func(o *office) {
		o.start()
		o.post("dev", "deny", "not mine")
		ErrorHas(o, o.poll(), "denied: “not mine”")
		o.start(job, dropOrders)
		o.post("security", "deny", "not today")
		ErrorHas(o, o.poll(), "denied by Name of security (security@example.com): “not today”")
	})
}

type countingReader struct {
	io.Reader
	read int
}

func (c *countingReader) Read(p []byte) (n int, err error) {
	n, err = c.Reader.Read(p)
	c.read += n
	return n, err
}

func TestAHugeForm(t *testing.T) {
	huge := strings.Repeat("x", 1<<20)
	for contentType, form := range map[string]string{
		"application/x-www-form-urlencoded": "decision=ask&reason=" + huge,
		"multipart/form-data; boundary=b":   "--b\r\nContent-Disposition: form-data; name=reason\r\n\r\n" + huge + "\r\n--b--\r\n",
	} {
		inOffice(t, contentType, func(o *office) {
			o.start(twoOnCall)
			for length, mostRead := range map[int64]int{-1: 65 << 10, int64(len(form)): 0} {
				body, w := &countingReader{Reader: strings.NewReader(form)}, httptest.NewRecorder()
				r := httptest.NewRequest("POST", o.url, body)
				r.ContentLength, r.Header = length, map[string][]string{"Content-Type": {contentType}, "Who": {"dev"}, "Origin": {site}}
				o.handler.ServeHTTP(w, r)
				o.expect(w, 413, "too much text")
				Equal(o, "little is read or written", body.read <= mostRead && w.Body.Len() < 8<<10, true)
			}
		})
	}
}

func TestEachThingIsSaidOnce(t *testing.T) {
	inOffice(t, "to a reviewer", func(o *office) {
		o.ask([]macaroon.Caveat{
			&caveats.User{Emails: []string{"dev@example.com"}}, twoOnCall, new(auth.MaxValidity(300)), &caveats.Purpose{Text: "PURPOSE"},
		}...)
		_, page, _ := strings.Cut(o.get("ops1").Body.String(), "<main")
		for _, thing := range []string{"dev@example.com", "5 minutes", "PURPOSE", "REASON", "on-call"} {
			Equal(o, thing, strings.Count(page, thing), 1)
		}
		Lacks(o, page, "token", "ticket", "caveat", "application")
	})
	inOffice(t, "beside the application's own words", func(o *office) {
		o.Describe = func(r *http.Request, v *approval.Visitor) (string, error) {
			return "OWN\n" + Must(approval.Describe(r, v)), nil
		}
		o.ask(twoOnCall, &caveats.Purpose{Text: "PURPOSE"})
		page := o.get("ops1").Body.String()
		Has(o, page, ">OWN</dd>")
		Equal(o, "purposes", strings.Count(page, "PURPOSE"), 1)
	})
	inOffice(t, "to a visitor with a note", func(o *office) {
		staff["odd"] = person("odd", "")
		staff["odd"].Note = "Your <address> is not verified."
		defer delete(staff, "odd")
		o.start(engineers)
		o.expect(o.get("odd"), 403, "Your &lt;address&gt; is not verified.")
		Has(o, o.logged.String(), `was not served" by=odd`)
	})
}

func TestApproveDoesNotDropAReasonForDenying(t *testing.T) {
	approve := func(o *office, who, typed string) *httptest.ResponseRecorder {
		return o.browse("POST", url.Values{"decision": {"approve"}, "reason": {typed}}.Encode(),
			"Who", who, "Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Site", "same-origin", "Accept", "text/html")
	}
	inOffice(t, "in a review", func(o *office) {
		o.ask(engineers, twoOnCall)
		o.expect(approve(o, "ops1", "NOT TODAY"), 400, "did not count", "reason for denying", "NOT TODAY")
		o.expect(o.get("ops1"), 200, "Your approval is needed")
		o.expect(approve(o, "ops1", " \r\n"), 303)
	})
	inOffice(t, "alone", func(o *office) {
		o.start(engineers)
		o.expect(approve(o, "dev", "NOT TODAY"), 400, "reason for denying", "NOT TODAY")
		o.expectPending()
	})
	inOffice(t, "a template's own form may have any use for the field", func(o *office) {
		o.Template = template.Must(template.New("").Parse(`{{.Title}}`))
		o.start(engineers)
		o.expect(approve(o, "dev", "A COMMENT"), 303)
	})
}
