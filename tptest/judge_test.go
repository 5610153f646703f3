package tptest_test

import (
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/tptest"
)

func TestASpanLimitsTheDischarge(t *testing.T) {
	third := tptest.NewServer(tptest.Approves)
	defer third.Close()
	fetch := func(ticket ...macaroon.Caveat) (string, error) {
		ticket = append(ticket, &caveats.Requester{ID: "job"}, &caveats.User{Emails: []string{"a@example.com"}})
		return tp.NewClient(FirstParty).FetchDischargeTokens(t.Context(), Token(Caveat(third.TP.Key, third.URL, ticket...)))
	}
	action, span := &caveats.Action{}, &caveats.Span{Seconds: 600}
	discharge := Must(macaroon.Decode(Must(macaroon.Parse(Must(fetch(action, span))))[1]))
	Equal(t, "it lasts", time.Until(discharge.Expiration()).Round(time.Minute), 10*time.Minute)

	for _, bad := range [][]macaroon.Caveat{{span}, {action, span, span}, {action, &caveats.Span{}}} {
		_, err := fetch(bad...)
		Equal(t, "status", RefusalOf(t, err).StatusCode, 403)
	}
}
