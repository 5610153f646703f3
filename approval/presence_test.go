package approval_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A confirmer has confirmed one visitor for one page, or nobody.
type confirmer struct{ url, id, page string }

func (c *confirmer) ConfirmURL(pageURL string) string { return c.url + "?" + pageURL }

func (c *confirmer) Confirmed(_ *http.Request, v *approval.Visitor, pageURL string) bool {
	return v.ID == c.id && pageURL == c.page
}

func (o *office) useConfirmers() (fresh, passkey *confirmer) {
	fresh, passkey = &confirmer{url: "/fresh"}, &confirmer{url: "/passkey"}
	o.Fresh, o.Passkey = fresh, passkey
	o.useBrowser()
	return fresh, passkey
}

func (o *office) expectSentTo(c *confirmer, who, decision string) {
	o.Helper()
	Equal(o, "sent to", o.post(who, decision, "TYPED").Header().Get("Location"), c.url+"?"+o.url)
	o.expectPending()
}

func TestPresence(t *testing.T) {
	there, touch := &caveats.Presence{}, &caveats.Presence{Passkey: true}
	inOffice(t, "alone", func(o *office) {
		fresh, _ := o.useConfirmers()
		o.start(there)
		o.expect(o.get("dev"), 200, "Approve this request?", "you will be asked to confirm")
		o.expectSentTo(fresh, "dev", "approve")
		o.expect(o.get("dev"), 200, "did not count: it has not been confirmed", `href="/passkey?`)
		fresh.id, fresh.page = "dev", o.url
		o.expect(o.get("dev"), 200, "You have confirmed that it is you")
		o.expectSentTo(fresh, "colleague", "approve")
		o.expect(o.post("dev", "approve"), 200, "Request approved")
	})
	inOffice(t, "each who asks or approves in a review", func(o *office) {
		fresh, passkey := o.useConfirmers()
		o.start(there, touch, there, twoOnCall)
		fresh.id, fresh.page, passkey.page = "dev", o.url, o.url
		o.expectSentTo(passkey, "dev", "ask")
		Equal(o, "notices", o.notices.Count(), 0)
		passkey.id = "dev"
		o.expect(o.get("dev"), 200, "TYPED</textarea>")
		o.post("dev", "ask", "REASON")
		for _, who := range []string{"ops1", "ops2"} {
			o.expect(o.get(who), 200, "REASON", "asked for your passkey")
			o.expectSentTo(passkey, who, "approve")
			passkey.id = who
			o.expect(o.post(who, "approve"), 200)
		}
		Equal(o, "approvers", o.vouched().ApprovedBy, []string{"ops1", "ops2"})
	})
	inOffice(t, "a program asks with no proof, and its reviewer has one", func(o *office) {
		_, passkey := o.useConfirmers()
		o.start(job, dropOrders, touch, bySecurity)
		o.expectSentTo(passkey, "security", "approve")
	})
	inOffice(t, "denying and withdrawing need none", func(o *office) {
		o.useConfirmers()
		o.start(job, touch, bySecurity)
		o.expect(o.post("security", "deny"), 200, "Request denied")
		o.start(job, touch, bySecurity)
		o.expect(o.post("dev", "withdraw"), 200, "Request withdrawn")
	})
	inOffice(t, "a passkey serves for a fresh sign-in, and not the other way", func(o *office) {
		_, passkey := o.useConfirmers()
		o.start(there)
		passkey.id, passkey.page = "dev", o.url
		o.expect(o.post("dev", "approve"), 200, "Request approved")
		o.Fresh = (*confirmer)(nil)
		o.start(there)
		o.expectSentTo(passkey, "dev", "approve")

		o.start(touch)
		o.Fresh, o.Passkey = &confirmer{id: "dev", page: o.url}, nil
		o.expect(o.post("dev", "approve"), 403, "takes none")
		o.expectPending()
	})
	inOffice(t, "a remembered client has none", func(o *office) {
		o.useConfirmers()
		o.Remember = time.Hour
		o.start()
		o.post("dev", "approve")
		o.vouched()
		Equal(o, "needs a visit", []bool{o.start(), o.start(there)}, []bool{false, true})
	})
	inOffice(t, "it makes no remembered client", func(o *office) {
		fresh, _ := o.useConfirmers()
		o.Remember = time.Hour
		o.start(there)
		fresh.id, fresh.page = "dev", o.url
		o.expect(o.post("dev", "approve"), 200, "approved")
		Equal(o, "cookies", len(o.collect()), 0)
	})
}
