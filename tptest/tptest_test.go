package tptest_test

import (
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/tptest"
)

func TestBehaviors(t *testing.T) {
	for behavior, wantErr := range map[tptest.Behavior]string{
		tptest.Approves: "", tptest.AsksForVisit: "", tptest.Refuses: "refused by tptest", tptest.Waits: "not today",
	} {
		third := tptest.NewServer(behavior)
		defer third.Close()
		var wg sync.WaitGroup
		wg.Go(func() {
			Equal(t, "Refuse works", third.RefuseNext(t.Context(), "not today") == nil, behavior == tptest.Waits)
		})
		header, err := tp.NewClient(api, tp.WithUserURLCallback(third.Visit)).FetchDischargeTokens(t.Context(), third.Token(api))
		wg.Wait()

		guard := (&tp.FirstParty{Location: api, Verifier: third.Verifier()}).Require(func(*http.Request) macaroon.Access { return Clock{} })
		w, r := httptest.NewRecorder(), httptest.NewRequest("GET", "/", nil)
		r.Header.Set("Authorization", header)
		guard(http.NotFoundHandler()).ServeHTTP(w, r)
		Equal(t, "admitted", w.Code == 404, wantErr == "")
		if wantErr != "" {
			ErrorHas(t, err, wantErr)
		}
	}
}

func TestTicketCaveatsAndLifetime(t *testing.T) {
	third := tptest.NewServer(tptest.Approves)
	defer third.Close()
	third.DischargeLifetime, third.Access = 3*time.Second, &auth.DischargeRequest{Flyio: []*auth.FlyioAuth{{UserID: 1}}}
	fetch := func(user uint64) (string, error) {
		return tp.NewClient(FirstParty).FetchDischargeTokens(t.Context(), Token(Caveat(third.TP.Key, third.URL, auth.RequireUser(user))))
	}
	_, err := fetch(2)
	ErrorHas(t, err, "account 2")

	discharge := Must(macaroon.Decode(Must(macaroon.Parse(Must(fetch(1))))[1]))
	window := macaroon.GetCaveats[*macaroon.ValidityWindow](&discharge.UnsafeCaveats)[0]
	Equal(t, "lasts three seconds, rounded up", (window.NotAfter-window.NotBefore+1)/2, 2)
}
