package approval_test

import (
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/sirupsen/logrus/hooks/test"

	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

type fields = logrus.Fields

// record returns a function that checks the record's lines since its last call: each
// has the common fields, its own, the flow's ID and no others.
func (o *office) record() (expect func(common fields, lines ...fields)) {
	hook := test.NewLocal(o.TP.Log.(*logrus.Logger))
	return func(common fields, lines ...fields) {
		o.Helper()
		var got []fields
		for _, entry := range hook.AllEntries() {
			if entry.Data["change"] != nil {
				Equal(o, "the flow's ID", len(entry.Data["flow"].(string)), 32)
				delete(entry.Data, "flow")
				got = append(got, entry.Data)
			}
		}
		for _, line := range lines {
			maps.Copy(line, common)
		}
		Equal(o, "record", got, lines)
		Lacks(o, o.logged.String(), o.userSecret(), "fm2_", "DETAIL")
		hook.Reset()
	}
}

func (o *office) dischargeID() string { return o.discharge().Nonce.UUID().String() }

func TestTheRecord(t *testing.T) {
	purpose := &caveats.Purpose{Text: "PURPOSE"}
	inOffice(t, "reviews", func(o *office) {
		expect := o.record()
		asked := func() fields { return fields{"change": "asked", "by": "dev", "by_email": "dev@example.com"} }
		common := fields{"requester": "dev", "requester_email": "dev@example.com", "reason": "REASON", "purpose": "PURPOSE", "valid_for": "1 hour"}
		o.ask(twoOnCall, purpose)
		for _, who := range []string{"ops1", "ops1", "stranger", "ops3", "ops2"} {
			o.post(who, "approve")
		}
		expect(common, asked(),
			fields{"change": "voted", "by": "ops1", "by_email": "ops1@example.com", "approved_by": "ops1"},
			fields{"change": "approved", "by": "ops3", "approved_by": "ops1, ops3", "discharge": o.dischargeID()})

		o.ask(twoOnCall, purpose)
		o.post("ops3", "deny", "see\n"+o.url)
		expect(common, asked(), fields{"change": "denied", "by": "ops3", "denial_reason": "see " + strings.Replace(o.url, o.userSecret(), "[redacted]", 1)})

		o.ask(twoOnCall, purpose)
		Call(o.handler, "DELETE", o.pollURL(), "")
		expect(common, asked(), fields{"change": "withdrawn"})
	})
	inOffice(t, "plain and remembered", func(o *office) {
		expect := o.record()
		o.Remember = time.Hour
		common := fields{
			"by": "dev", "by_email": "dev@example.com", "requester": "dev", "requester_email": "dev@example.com",
			"reason": "REASON", "purpose": "PURPOSE", "valid_for": "1 hour",
		}
		o.startBecause("REASON", purpose)
		o.post("dev", "approve")
		expect(common, fields{"change": "approved", "discharge": o.dischargeID()})
		o.startBecause("REASON", purpose)
		expect(common, fields{"change": "remembered", "discharge": o.dischargeID()})
	})
	inOffice(t, "an action", func(o *office) {
		expect := o.record()
		o.startBecause("REASON", job, dropOrders, bySecurity)
		o.post("security", "approve")
		expect(fields{
			"requester": "job", "requester_email": "dev@example.com", "reason": "REASON", "valid_for": "1 hour",
			"action": "1", "service": dropOrders.Service, "summary": dropOrders.Summary,
		},
			fields{"change": "asked", "by": "job", "by_email": "dev@example.com"},
			fields{"change": "approved", "by": "security", "by_email": "security@example.com", "approved_by": "security", "discharge": o.dischargeID()})
	})
}
