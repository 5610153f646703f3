package gate_test

import (
	"context"
	"errors"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestAnApprovalRunsOnce(t *testing.T) {
	withAPI(t, "", func(a *api) {
		log, logged := CaptureLog()
		a.Gate.Log = log
		c := dropOrders()
		c.target += "?key=hunter2"
		token := a.expect(a.send(c, ""), 403, "tp discharge")
		id := decode(token).Nonce.UUID().String()
		Equal(a, "ticket", a.ticket(token).Caveats, []macaroon.Caveat{
			onCall, &caveats.Requester{ID: "job"}, &caveats.Action{ID: id, Service: FirstParty, Summary: "DELETE /db/orders?key=hunter2"},
			&macaroon.ValidityWindow{NotAfter: time.Now().Add(time.Hour).Unix()},
		})
		a.handler = a.Require(onCall)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			gotID, by := gate.Approval(r)
			a.ran.Add(gotID + " " + strings.Join(by, ",") + r.Header.Get("Approval"))
		}))

		var racers sync.WaitGroup
		for range 50 { // each with a discharge of its own
			racers.Go(func() { a.send(c, Header(Discharge(Key, ticketOf(token), vouched), token)) })
		}
		racers.Wait()
		Equal(a, "ran", a.ran.All(), []string{id + " ops"})
		a.expect(a.send(c, Header(token, Discharge(Key, ticketOf(token), vouched))), 409, "may have run")
		Has(a, logged.String(), `"gate: admitted" approval=`+id+` approved_by="[ops]" caller=job method=DELETE path=/db/orders`, "status=409")
		Lacks(a, logged.String(), "fm2_", "hunter2")
	})
	id, by := gate.Approval(dropOrders().request(""))
	Equal(t, "outside a gate", []any{id, by}, []any{"", []string(nil)})
}

func TestWhatIsNoApproval(t *testing.T) {
	withAPI(t, "", func(a *api) {
		c := dropOrders()
		token, other := a.challenge(c), a.challenge(c)
		ticket := ticketOf(token)
		discharge := Discharge(Key, ticket, vouched)
		foreign := Caveat(Key, "https://elsewhere.example.test")
		signedWith := func(key []byte) string {
			m, caveat := Must(macaroon.New(decode(token).Nonce.KID, FirstParty, key)), Caveat(Key, Location)
			Check(m.Add(Window(0, time.Hour), caveat))
			return Header(Must(m.String()), Discharge(Key, caveat, vouched))
		}
		adding := func(more ...macaroon.Caveat) string {
			return edited(token, func(m *macaroon.Macaroon) { Check(m.Add(more...)) })
		}
		var many []macaroon.Caveat
		for i := range 70 {
			many = append(many, Window(0, time.Hour+time.Duration(i)*time.Second))
		}
		for _, bad := range [][2]string{
			{token, "nobody has approved"},
			{discharge, "one approval token"},
			{"Bearer x", "one approval token"},
			{Header(token, discharge, discharge), "one approval token"},
			{Header(token, discharge) + strings.Repeat(" ", 300<<10), "one approval token"},
			{Header(adding(many...), discharge), "one approval token"},
			{token[:40], "malformed"},
			{HugeLengthToken, "malformed"},
			{Header(token, ForgedDischarge(ticket)), "does not verify"},
			{Header(other, discharge), "does not verify"},
			{signedWith(Key), "does not verify"},
			{signedWith(nil), "does not verify"},
			{Header(token, Discharge(Key, ticket)), "who approved"},
			{Header(token, edited(discharge, func(m *macaroon.Macaroon) { m.Location += "/" })), `calls itself "` + Location + `/"`},
			{Header(edited(token, func(m *macaroon.Macaroon) { m.Location += "/" }), discharge), "one approval token"},
			{Header(adding(foreign), discharge), "one approval token"},
			{Header(token, Discharge(Key, ticket, vouched, Window(-time.Hour, -time.Second))), "has expired"},
			{Header(token, Discharge(Key, ticket, vouched, auth.RequireUser(1))), "refuses"},
			{Header(adding(Window(time.Minute, time.Hour)), discharge), "refuses"},
		} {
			a.expect(a.send(c, bad[0]), 403, bad[1])
		}
		Equal(a, "ran", a.ran.Count(), 0)
		Equal(a, "and nothing was used up", a.send(c, Header(token, discharge)).Code, 200)
	})
}

func TestAnApprovalsCaveatsAreCheckedAgainstTheCaller(t *testing.T) {
	withAPI(t, "", func(a *api) {
		a.Caller = func(*http.Request) (*caveats.Requester, error) {
			return &caveats.Requester{ID: "job", Email: "dev@example.com", Groups: []string{"dev"}}, nil
		}
		for caveat, status := range map[macaroon.Caveat]int{
			&caveats.User{Emails: []string{"dev@example.com"}}: 200, &caveats.Group{Names: []string{"dev"}}: 200,
			&caveats.User{Emails: []string{"ops@example.com"}}: 403, &caveats.Group{Names: []string{"ops"}}: 403,
		} {
			token := a.challenge(dropOrders())
			Equal(a, caveat.Name(), a.send(dropOrders(), Header(token, Discharge(Key, ticketOf(token), vouched, caveat))).Code, status)
		}
	})
}

func TestAnApprovalIsOneGates(t *testing.T) {
	for name, change := range map[string]func(*api){
		"conditions": func(a *api) { a.require(&caveats.Review{Approvals: 2, Groups: onCall.Groups}) },
		"key":        func(a *api) { a.Key = macaroon.NewEncryptionKey() },
		"location":   func(a *api) { a.Location += "/v2" },
		"headers":    func(a *api) { a.Headers = []string{"X-Tenant"} },
		"ledger":     func(a *api) { a.Ledger = forgetful },
		"restart":    func(a *api) { a.Gate = newGate(); a.require(onCall) },
	} {
		withAPI(t, name, func(a *api) {
			tokens := TokensOf(a.approve(dropOrders()))
			change(a)
			tokens[0] = edited(tokens[0], func(m *macaroon.Macaroon) { m.Location = a.Location }) // which is not signed
			a.expect(a.send(dropOrders(), Header(tokens...)), 403, "an earlier try may have run")
			Equal(a, "ran", a.ran.Count(), 0)
		})
	}
}

func TestAnApprovalOutlivesItsKey(t *testing.T) {
	withAPI(t, "", func(a *api) {
		c := dropOrders()
		first, second := a.approve(c), a.approve(c)
		a.Key, a.OldKeys = macaroon.NewEncryptionKey(), []macaroon.EncryptionKey{macaroon.NewEncryptionKey(), Key}
		Equal(a, "under an old key", a.send(c, first).Code, 200)
		a.expect(a.send(c, first), 409, "may have run")
		Equal(a, "under the new key", a.send(c, a.approve(c)).Code, 200)
		a.OldKeys = a.OldKeys[:1]
		a.expect(a.send(c, second), 403, "does not verify")
	})
}

func TestOnlyAnApprovalCanHaveRunEarlier(t *testing.T) {
	withAPI(t, "", func(a *api) {
		c := dropOrders()
		Lacks(a, a.send(c, "").Body.String()+a.send(c, a.challenge(c)).Body.String(), "may have run")
		approval := a.approve(c)
		Equal(a, "status", a.send(c, approval).Code, 200)
		time.Sleep(2 * time.Hour)
		a.expect(a.send(c, approval), 403, "has expired; an earlier try may have run")
	})
}

func TestOneRequireInsideAnother(t *testing.T) {
	withAPI(t, "", func(a *api) {
		a.handler = newGate().Require(onCall)(a.handler)
		a.expect(a.send(dropOrders(), a.approve(dropOrders())), 500, "one Gate.Require inside another")
		Equal(a, "ran", a.ran.Count(), 0)
	})
}

func TestTheLedgerAndTheClock(t *testing.T) {
	c := dropOrders()
	withAPI(t, "only a request that is about to run spends, for the gate's own window", func(a *api) {
		var spent []any
		a.Lifetime, a.Ledger = 10*time.Minute, ledgerFunc(func(id string, until time.Time) (bool, error) {
			spent = append(spent, id, time.Until(until))
			return true, nil
		})
		token := a.challenge(c)
		discharge := Discharge(Key, ticketOf(token), vouched)
		a.send(c, token)
		a.send(c, Header(token, Discharge(Key, ticketOf(token), vouched, Window(-time.Hour, -time.Second))))
		brief := edited(token, func(m *macaroon.Macaroon) { Check(m.Add(Window(0, time.Second))) })
		Equal(a, "status", a.send(c, Header(brief, discharge)).Code, 200)
		time.Sleep(10*time.Minute + time.Second)
		a.expect(a.send(c, Header(token, discharge)), 403, "has expired")
		Equal(a, "spent", spent, []any{decode(token).Nonce.UUID().String(), 15 * time.Minute})
	})
	withAPI(t, "a ledger that fails", func(a *api) {
		a.Ledger = ledgerFunc(func(string, time.Time) (bool, error) { return true, errors.New("hunter2") })
		w := a.send(c, a.approve(c))
		a.expect(w, 503, "this try did not run, though an earlier try may have run")
		Lacks(a, w.Body.String(), "hunter2")
		Equal(a, "ran", a.ran.Count(), 0)
	})
	withAPI(t, "a ledger that outlasts the window", func(a *api) {
		a.Ledger = ledgerFunc(func(string, time.Time) (bool, error) { time.Sleep(2 * time.Hour); return true, nil })
		a.expect(a.send(c, a.approve(c)), 403, "has expired")
		Equal(a, "ran", a.ran.Count(), 0)
	})
}

func TestAGateThatCannotWork(t *testing.T) {
	for says, change := range map[string]func(*api){
		"a Review or a User": func(a *api) { a.require(&caveats.Group{Names: []string{"ops"}}, &caveats.Presence{}) },
		"with neither":       func(a *api) { a.require() },
		"writes itself":      func(a *api) { a.require(onCall, &caveats.Requester{ID: "admin"}) },
		"tp.Span":            func(a *api) { a.require(onCall, &caveats.Span{Seconds: 60}) },
		"is nil":             func(a *api) { a.require(onCall, (*caveats.User)(nil)) },
		"a Location":         func(a *api) { a.Location = "" },
		"a ThirdParty":       func(a *api) { a.ThirdParty = "" },
		"a Caller":           func(a *api) { a.Caller = nil },
		"own Location":       func(a *api) { a.ThirdParty = a.Location },
		"has 0 bytes":        func(a *api) { a.Key = nil },
		"OldKeys needs":      func(a *api) { a.OldKeys = []macaroon.EncryptionKey{nil} },
		"MaxShown over":      func(a *api) { a.MaxShown = 16<<10 + 1 },
		"negative":           func(a *api) { a.Lifetime = -1 },
		"a nil pointer":      func(a *api) { a.Revocations = revocations(nil) },
		"lookup failed": func(a *api) {
			a.Caller = func(*http.Request) (*caveats.Requester, error) {
				return &caveats.Requester{ID: "job"}, errors.New("lookup failed")
			}
		},
	} {
		withAPI(t, says, func(a *api) {
			log, logged := CaptureLog()
			a.Gate.Log = log
			change(a)
			a.expect(a.send(dropOrders(), ""), 500, "internal")
			Has(a, logged.String(), says)
		})
	}
	withAPI(t, "a nil gate", func(a *api) {
		a.Gate = nil
		a.require(onCall)
		a.expect(a.send(dropOrders(), ""), 500, "internal")
	})
	withAPI(t, "nobody calls", func(a *api) {
		for _, caller := range []*caveats.Requester{nil, {Email: "dev@example.com"}} {
			a.Caller = func(*http.Request) (*caveats.Requester, error) { return caller, nil }
			a.expect(a.send(dropOrders(), ""), 401, "who is calling")
		}
	})
}

func TestTheHandlerReadsOnlyWhatWasPinned(t *testing.T) {
	withAPI(t, "", func(a *api) {
		c := dropOrders()
		c.method, c.body = "POST", "table=shown"
		c.header.Set("Content-Type", "application/x-www-form-urlencoded")
		a.handler = a.Require(onCall)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			a.ran.Add(r.FormValue("table") + r.PostFormValue("table") + r.Trailer.Get("Table"))
		}))
		r := c.request(a.approve(c))
		r.Form, r.PostForm, r.Trailer = url.Values{"table": {"x"}}, url.Values{"table": {"x"}}, http.Header{"Table": {"x"}}
		a.serve(r)
		Equal(a, "ran", a.ran.All(), []string{"shownshown"})

		a.handler = a.Require(onCall)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			Equal(a, "has another way to a body", []bool{r.GetBody != nil, r.MultipartForm != nil}, []bool{false, false})
		}))
		r = c.request(a.approve(c))
		r.GetBody, r.MultipartForm = func() (io.ReadCloser, error) { return http.NoBody, nil }, new(multipart.Form)
		Equal(a, "status", a.serve(r).Code, 200)

		r = c.request("")
		Check(r.ParseForm())
		a.expect(a.serve(r), 500, "internal")
		r.Body = io.NopCloser(iotest.ErrReader(io.ErrUnexpectedEOF))
		a.expect(a.serve(r), 400, "could not be read")
	})
}

// The file has an approval that was sealed with a key of zeros, at the start of
// testing/synctest's clock. One must outlive a deploy of any later release.
func TestVersion1(t *testing.T) {
	withAPI(t, "", func(a *api) {
		c := a.asInTheFixture()
		Equal(a, "status", a.send(c, strings.TrimSpace(string(Must(os.ReadFile("testdata/approval-v1.txt"))))).Code, 200)
	})
}

func (a *api) asInTheFixture() call {
	a.Key, a.Ledger, a.Headers = make([]byte, 32), forgetful, []string{"x-tenant"}
	return call{"PUT", "api.example.test", "/db/a%2Fb?x=1", "{}", http.Header{"Caller": {"job"}, "Content-Type": {"application/json"}, "X-Tenant": {"1", "2"}}}
}

func FuzzApprovalHeader(f *testing.F) {
	good := strings.TrimSpace(string(Must(os.ReadFile("testdata/approval-v1.txt"))))
	tokens := Must(macaroon.Parse(good))
	f.Add(good, tokens[0], tokens[1])
	f.Add(HugeLengthToken+","+EmptyWrapperToken, tokens[1], tokens[0])
	f.Fuzz(func(t *testing.T, text string, first, second []byte) {
		withAPI(t, "", func(a *api) {
			c := a.asInTheFixture()
			for _, approval := range []string{text, macaroon.ToAuthorizationHeader(first, second)} {
				if w := a.send(c, approval); w.Code != 200 {
					a.expect(w, 403, "")
				}
				other := c
				other.body = "{ }"
				a.expect(a.send(other, approval), 403, "")
			}
		})
	})
}

type revocations func(id string) (bool, error)

func (f revocations) Revoked(_ context.Context, id string) (bool, error) { return f(id) }

func TestAnApprovalCanBeTakenBack(t *testing.T) {
	withAPI(t, "", func(a *api) {
		c := dropOrders()
		approval := a.approve(c)
		for _, token := range TokensOf(approval) {
			a.Revocations = revocations(func(id string) (bool, error) { return id == decode(token).Nonce.UUID().String(), nil })
			a.expect(a.send(c, approval), 403, "has been revoked")
		}
		a.Revocations = revocations(func(string) (bool, error) { return false, errors.New("down") })
		a.expect(a.send(c, approval), 503, "an earlier try may have run")
		a.Revocations = revocations(func(string) (bool, error) { return false, nil })
		Equal(a, "and nothing was used up", a.send(c, approval).Code, 200)
	})
}
