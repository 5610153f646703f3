package gate_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"reflect"
	"strings"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

var pinned = []string{"Content-Encoding", "Content-Type", "X-Http-Method", "X-Http-Method-Override", "X-Method-Override", "X-Tenant"}

// callOf reads parts in the order in which a careless digest would join them. An empty
// header's value is left out, and a comma starts another.
func callOf(parts []string) call {
	c := call{parts[1], parts[2], "/" + parts[3], parts[len(parts)-1], http.Header{"Caller": {"id" + parts[0]}}}
	if parts[4] != "" {
		c.target += "?" + parts[4]
	}
	for i, name := range pinned {
		if value := parts[5+i]; value != "" {
			c.header[name] = strings.Split(value, ",")
		}
	}
	return c
}

func TestNoOtherRequestRuns(t *testing.T) {
	withAPI(t, "", func(a *api) {
		a.Headers = []string{"x-tenant"}
		r := rand.New(rand.NewPCG(17, 1))
		letter := func() string { return []string{"a", "A", "1", "/", ",", "%61", "&", ";"}[r.IntN(8)] }
		tried := 0
		for range 150 {
			parts := make([]string, 6+len(pinned))
			for i := range parts {
				for range r.IntN(4) {
					parts[i] += letter()
				}
			}
			approved := callOf(parts)
			approval := a.approve(approved)
			for i := range parts {
				for _, change := range []func(p []string){
					func(p []string) { p[i] += letter() },
					func(p []string) { p[i] = "" },
					func(p []string) { p[i] = strings.ToUpper(p[i]) },
					func(p []string) { p[i] = strings.Replace(p[i], "%61", "a", 1) },
					func(p []string) { p[i] = strings.Replace(p[i], ",", "", 1) },
					func(p []string) { j := (i + 1) % len(p); p[i], p[j] = p[j], p[i] },
					func(p []string) { j := (i + 1) % len(p); p[i], p[j] = p[i]+p[j], "" },
					func(p []string) {
						if j := (i + 1) % len(p); p[i] != "" && !strings.HasSuffix(p[i], "%61") {
							p[i], p[j] = p[i][:len(p[i])-1], p[i][len(p[i])-1:]+p[j]
						}
					},
				} {
					changed := append([]string{}, parts...)
					change(changed)
					if other := callOf(changed); !reflect.DeepEqual(other, approved) {
						tried++
						if w := a.send(other, approval); w.Code != 403 {
							a.Fatalf("approved %q, and %q got %d", parts, changed, w.Code)
						}
					}
				}
			}
			approved.header.Set("X-Other", "anything")
			Equal(a, "the approved request", a.send(approved, approval).Code, 200)
		}
		Equal(a, "ran, and tried many", []any{a.ran.Count(), tried > 5000}, []any{150, true})
	})
	withAPI(t, "as sent, and as middleware left it", func(a *api) {
		c := dropOrders()
		approval := a.approve(c)
		for _, change := range []func(*http.Request){
			func(r *http.Request) { r.RequestURI = "/v2/db/orders" }, func(r *http.Request) { r.URL.Path = "/db/users" },
			func(r *http.Request) { r.Header["Content-Type"] = []string{""} },
		} {
			r := c.request(approval)
			change(r)
			a.expect(a.serve(r), 403, "another request")
		}
	})
}

func TestWhatReviewersAreShown(t *testing.T) {
	withAPI(t, "by default", func(a *api) {
		a.Headers = []string{"X-Tenant"}
		c := dropOrders()
		c.host, c.header["X-Tenant"], c.header["Content-Type"] = "other.example.test", []string{"1", "2"}, []string{"text/plain"}
		c.header.Set("Authorization", "hunter2")
		const headers = "Host: other.example.test\nContent-Type: text/plain\nX-Tenant: 1\nX-Tenant: 2\n"
		for body, shown := range map[string]string{
			"a\u202eb\u200b\u00a0\u3164\ufe0f\r\n\t語": "Body, 22 bytes:\na" + `\u{202E}b\u{200B}\u{A0}\u{3164}\u{FE0F}\u{D}` + "\n\t語",
			`\u{200B}\x{FF}\n`:                        "Body, 16 bytes:\n" + `\u{5C}u{200B}\u{5C}x{FF}\n`,
			"\x1f\x8bA":                               "Body, 3 bytes that are not text, in hexadecimal:\n1f 8b 41",
		} {
			c.body = body
			Equal(a, "detail", a.shown(c).Detail, headers+shown)
		}
	})
	withAPI(t, "a path that middleware has rewritten", func(a *api) {
		c, gated := dropOrders(), a.handler
		c.target = FirstParty + "/db/orders"
		Equal(a, "summary", a.shown(c).Summary, "DELETE "+c.target)
		a.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.URL.Path = "/tenants/prod" + r.URL.Path
			gated.ServeHTTP(w, r)
		})
		Equal(a, "summary", a.shown(dropOrders()).Summary, "DELETE /db/orders (which the server rewrites to /tenants/prod/db/orders)")
	})
	withAPI(t, "by Describe", func(a *api) {
		c := dropOrders()
		c.body = strings.Repeat("x", 1<<20)
		a.Describe = func(_ *http.Request, body []byte) (string, string) { return fmt.Sprint(len(body), " bytes\n"), "\xff" }
		shown := a.shown(c)
		Equal(a, "shown", []string{shown.Summary, shown.Detail}, []string{`1048576 bytes\u{A}`, `\x{FF}`})
		Equal(a, "status", a.send(c, a.approve(c)).Code, 200)

		c.body += "x"
		for _, length := range []int64{-1, int64(len(c.body))} {
			r := c.request("")
			r.ContentLength = length
			a.expect(a.serve(r), 413, "1048576 bytes")
		}
	})
	withAPI(t, "nothing is cut", func(a *api) {
		c := dropOrders()
		room := 2500 - len("DELETE /db/orders"+"Body, 2400 bytes:\n")
		c.body = strings.Repeat("x", room)
		Has(a, a.shown(c).Detail, c.body)
		Equal(a, "the header fits a proxy", len("Approval: "+a.approve(c)) < 8000, true)
		for _, c.body = range []string{c.body + "x", strings.Repeat("\u200b", 400), strings.Repeat("\xff", 1<<20)} {
			a.expect(a.send(c, ""), 413, "limit is 2500 bytes")
		}
	})
}
