package approval_test

import (
	"errors"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var readOnly = new(resset.ActionRead)

func gives(all ...macaroon.Caveat) func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) {
	return func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) { return all, nil }
}

func (o *office) discharge() *macaroon.Macaroon {
	o.Helper()
	if !o.pending.Done() {
		NoError(o, o.poll())
	}
	return Must(macaroon.Decode(Must(macaroon.Parse(o.pending.Header()))[1]))
}

// expectGrant checks how long the discharge lasts from now, and its other conditions.
func (o *office) expectGrant(lasts time.Duration, conditions ...macaroon.Caveat) {
	o.Helper()
	m := o.discharge()
	Equal(o, "the discharge lasts", time.Until(m.Expiration()), lasts)
	rest := slices.DeleteFunc(m.UnsafeCaveats.Caveats, func(c macaroon.Caveat) bool {
		return c.CaveatType() == macaroon.CavValidityWindow || macaroon.IsAttestation(c)
	})
	Equal(o, "its conditions", rest, append([]macaroon.Caveat{}, conditions...))
}

func TestAReviewGrantsWhatItShowed(t *testing.T) {
	approveAfter := func(o *office, wait time.Duration, shown string) {
		o.Helper()
		time.Sleep(wait)
		o.expect(o.get("security"), 200, "<strong>"+shown+"</strong>")
		o.expect(o.post("security", "approve"), 200, "Request approved")
	}
	inOffice(t, "the setting grows", func(o *office) {
		o.Caveats = approval.ValidFor(5 * time.Minute)
		o.ask(bySecurity)
		o.Caveats = approval.ValidFor(24 * time.Hour)
		approveAfter(o, 20*time.Minute, "5 minutes")
		o.expectGrant(5 * time.Minute)
	})
	inOffice(t, "the setting narrows", func(o *office) {
		o.ask(bySecurity)
		o.Caveats = gives(Window(0, time.Minute), readOnly)
		approveAfter(o, 0, "1 hour")
		o.expectGrant(time.Minute, readOnly)
	})
	inOffice(t, "until midnight", func(o *office) {
		o.Caveats = func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) {
			return []macaroon.Caveat{&macaroon.ValidityWindow{NotAfter: time.Now().Truncate(24 * time.Hour).Add(24 * time.Hour).Unix()}}, nil
		}
		time.Sleep(23*time.Hour + 55*time.Minute)
		o.ask(bySecurity)
		approveAfter(o, 10*time.Minute, "5 minutes")
		o.expectGrant(5 * time.Minute)
	})
	inOffice(t, "by a type that embeds Person", func(o *office) {
		o.Caveats = func(_ *http.Request, v *approval.Visitor) ([]macaroon.Caveat, error) {
			if _, contractor := v.Access.(ownAccess); contractor {
				return []macaroon.Caveat{Window(0, 5*time.Minute), readOnly}, nil
			}
			return []macaroon.Caveat{Window(0, 8*time.Hour)}, nil
		}
		o.start(bySecurity)
		o.post("ops2", "ask", "REASON")
		approveAfter(o, time.Minute, "5 minutes")
		o.expectGrant(5*time.Minute, readOnly)
	})
	inOffice(t, "no attestation is added later, and no start is moved up", func(o *office) {
		o.Attest, o.Caveats = false, gives(Window(10*time.Minute, time.Hour))
		o.ask(bySecurity)
		o.Caveats = gives(&caveats.Vouched{ID: "admin"})
		approveAfter(o, 0, "1 hour")
		Equal(o, "caveats", o.discharge().UnsafeCaveats.Caveats, []macaroon.Caveat{Window(10*time.Minute, time.Hour)})
	})
	inOffice(t, "no limit is said so", func(o *office) {
		o.Caveats = gives()
		o.ask(bySecurity)
		approveAfter(o, 0, "an unlimited time")
	})
	for name, give := range map[string]func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error){
		"an error":      func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) { return nil, errors.New("down") },
		"a past window": gives(&macaroon.ValidityWindow{NotAfter: 1}), "nil": gives(nil), "a third party": gives(Caveat(key, site)),
	} {
		inOffice(t, "nobody is asked after "+name, func(o *office) {
			o.Caveats = give
			o.start(bySecurity)
			o.expect(o.post("dev", "ask", "REASON"), 500, "may not have counted", "REASON")
			o.expect(o.post("security", "approve"), 403)
			Equal(o, "notices", o.notices.Count(), 0)
			o.Caveats = approval.ValidFor(time.Minute)
			o.expect(o.post("dev", "ask", "REASON"), 200, "1 minute")
		})
	}
}

func TestATicketThatCanNeverBeApproved(t *testing.T) {
	type policy = []macaroon.Caveat
	users := func(emails ...string) macaroon.Caveat { return &caveats.User{Emails: emails} }
	by := func(n int, emails ...string) macaroon.Caveat { return &caveats.Review{Approvals: n, Emails: emails} }
	for _, c := range []struct {
		says   string
		policy policy
	}{
		{"ended at 1970-01-01T00:00:01Z", policy{&macaroon.ValidityWindow{NotAfter: 1}}},
		{"ends before it begins", policy{&macaroon.ValidityWindow{NotBefore: 1 << 41, NotAfter: 1 << 40}}},
		{"no time", policy{new(auth.MaxValidity(0))}},
		{"asks for 11 approvals", policy{&caveats.Review{Approvals: 11, Groups: twoOnCall.Groups}}},
		{"asks for -1 approvals", policy{&caveats.Review{Approvals: -1, Groups: twoOnCall.Groups}}},
		{"too few reviewers", policy{&caveats.Review{Emails: []string{""}, Groups: []string{""}}}},
		{"2 must approve, and it has 1", policy{by(2, "ops1@example.com", "OPS1@example.com")}},
		{"1 must approve, and it has 0", policy{users("dev@example.com"), by(1, "DEV@example.com")}},
		{"no address", policy{users()}},
		{"no address", policy{users("a@example.com"), users("b@example.com")}},
		{"no group", policy{&caveats.Group{}}},
		{"does not know", policy{&macaroon.UnregisteredCaveat{Type: macaroon.CavMinUserDefined, RawMsgpack: []byte{1}}}},
		{"tp.Review too many, or one out of place", policy{&resset.IfPresent{Ifs: macaroon.NewCaveatSet(bySecurity), Else: resset.ActionAll}}},
		{"tp.Requester too many", policy{job, job, bySecurity}},
		{"tp.Action too many", policy{dropOrders, dropOrders}},
		{"Requester has no ID", policy{&caveats.Requester{}}},
		{"needs a passkey, and this server takes none", policy{&caveats.Presence{Passkey: true}}},
		{"needs a fresh sign-in", policy{&caveats.Presence{}}},
	} {
		inOffice(t, c.says, func(o *office) {
			w := o.init("", c.policy...)
			Equal(o, "status", w.Code, 403)
			Has(o, AnswerOf(w).Error, "can never be approved", c.says)

			// Behind an init handler of one's own, the page still approves nothing.
			flow := StartFlow(o.TP, c.policy...)
			o.url = o.TP.Location + Pages.UserSecretToURL(flow.User)
			for _, who := range []string{"dev", "security", "ops1", "ops2"} {
				o.post(who, "ask", "REASON")
				o.post(who, "approve")
			}
			_, outcome, _ := o.TP.Note(o.Context(), flow.User)
			Equal(o, "outcome", outcome, tp.EventKind(""))
		})
	}
	inOffice(t, "but one that somebody can", func(o *office) {
		Equal(o, "status", o.init("", users("dev@example.com", "a@example.com"), by(1, "dev@example.com")).Code, 201)
		Equal(o, "later", o.init("", Window(time.Minute, time.Hour)).Code, 201)
	})
}

func TestOneRuleForAddresses(t *testing.T) {
	staff["upper"], staff["lower"] = person("upper", "É@example.com"), person("lower", "é@example.com")
	defer func() { delete(staff, "upper"); delete(staff, "lower") }()
	inOffice(t, "two reviewers", func(o *office) {
		o.ask(&caveats.Review{Approvals: 2, Emails: []string{"É@example.com", "é@example.com"}})
		o.post("upper", "approve")
		o.post("lower", "approve")
		Equal(o, "approvers", o.vouched().ApprovedBy, []string{"upper", "lower"})
	})
	inOffice(t, "a requester and a reviewer", func(o *office) {
		o.start(&caveats.Review{Emails: []string{"é@example.com"}})
		o.post("upper", "ask", "REASON")
		o.post("lower", "approve")
		Equal(o, "requester", o.vouched().ID, "upper")
	})
}
