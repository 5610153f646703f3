package fetch_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func askApprover(server *tp.TP, w http.ResponseWriter, r *http.Request) { server.RespondPoll(w, r) }

// serveFlow runs a third party that answers init with a body, and records withdrawals.
func serveFlow(n *Network, body string, poll, withdraw http.HandlerFunc) *Recorder[*http.Request] {
	withdrawals := new(Recorder[*http.Request])
	n.Handle(Location, func(w http.ResponseWriter, r *http.Request) {
		map[string]http.HandlerFunc{"POST": Respond(201, body), "GET": poll, "DELETE": Script(withdrawals, withdraw)}[r.Method](w, r)
	})
	return withdrawals
}

const withdrawable = `{"poll_url":"/p/POLLSECRET","withdrawable":true}`

func TestFetchWithdrawsWhatItGivesUp(t *testing.T) {
	const page = `{"user_interactive":{"user_url":"/u","poll_url":"/p"},"withdrawable":true}`
	failing := tp.WithUserURLCallback(func(context.Context, string) error { return errors.New("no browser") })
	for name, c := range map[string]struct {
		init   string
		poll   http.HandlerFunc
		option tp.ClientOption
		want   int
	}{
		"the context ends":    {withdrawable, Undecided, failing, 1},
		"an outage":           {withdrawable, Respond(502, ""), failing, 1},
		"a proxy's answer":    {withdrawable, Respond(403, "<html>"), failing, 1},
		"a bad redirect":      {withdrawable, Respond(302, "", "Location", "http://tp.example.test"), failing, 1},
		"the callback fails":  {page, Undecided, failing, 1},
		"there is none":       {page, Undecided, tp.WithUserURLCallback(nil), 1},
		"the page is no page": {strings.Replace(page, "/u", "javascript:x", 1), Undecided, failing, 1},
		"not offered":         {`{"poll_url":"/p"}`, Undecided, failing, 0},
		"denied":              {withdrawable, Respond(200, `{"error":"no"}`), failing, 0},
		"expired":             {withdrawable, Respond(404, ""), failing, 0},
	} {
		Subtest(t, name, func(t *testing.T, n *Network) {
			withdrawals := serveFlow(n, c.init, c.poll, Respond(204, ""))
			_, err := NewClient(n, c.option).FetchDischargeTokens(Within(t, 3*time.Minute), Token(Caveat(Key, Location)))
			ErrorHas(t, err, Location)
			Equal(t, "withdrawals", withdrawals.Count(), c.want)
		})
	}
}

func TestWithdrawingTakesHalfASecondInAll(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		withdrawals, c := serveFlow(n, withdrawable, Undecided, Hang), NewClient(n)
		header, start := (&ThirdParty{TP: NewTP()}).Tokens(40), time.Now()
		_, err := c.FetchDischargeTokens(Within(t, time.Second), header)
		ErrorIs(t, err, context.DeadlineExceeded)
		Equal(t, "a fetch's time", time.Since(start), 1500*time.Millisecond)

		p := Must(c.Start(t.Context(), header))
		ErrorHas(t, c.Withdraw(t.Context(), p), "withdrawing")
		Equal(t, "with a Pending's", time.Since(start), 2*time.Second)
		Equal(t, "withdrawals", withdrawals.Count(), 80)
		Equal(t, "done after a failure", p.Done(), false)
	})
}

func TestWithdrawPending(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		third, c := ServeTP(n, Location, askApprover), NewClient(n, WithJar(n))
		withdrawn, header := Withdrawals(third), third.Tokens(3)
		p := Must(c.Start(t.Context(), header))
		ended := Within(t, time.Second)
		ErrorIs(t, c.Resume(ended, p), context.DeadlineExceeded)
		Equal(t, "withdrawn by a timeout", withdrawn.Count(), 0)

		p, stale := carry(t, p), carry(t, p)
		NoError(t, c.Withdraw(ended, p))
		NoError(t, c.Withdraw(ended, p))
		NoError(t, c.Resume(t.Context(), p))
		Equal(t, "done", carry(t, p).Done(), true)
		Equal(t, "header", p.Header(), header)
		Equal(t, "flows and withdrawals", []int{third.Inits.Count(), withdrawn.Count()}, []int{1, 1})
		Has(t, RefusalOf(t, c.Poll(t.Context(), stale)).Msg, "withdr")

		ErrorHas(t, c.Withdraw(ended, nil), "neither Start")
		ErrorHas(t, tp.NewClient("https://other.example.test").Withdraw(ended, stale), "another first party")
	})
}

func TestWithdrawalKeepsAPollsRules(t *testing.T) {
	const other = "https://other.example.test"
	for says, c := range map[string]struct {
		answer  http.HandlerFunc
		allowed string
		sent    int
	}{
		"":                              {Respond(404, ""), Location, 1},
		"failed (HTTP 500)":             {Respond(500, "no /p/POLLSECRET for CREDENTIAL"), Location, 1},
		"not among the allowed":         {nil, other, 0},
		"outside the allowed":           {Respond(307, "", "Location", other), Location, 1},
		"would make the request a poll": {Respond(302, "", "Location", "/p/POLLSECRET"), Location, 1},
	} {
		Subtest(t, says, func(t *testing.T, n *Network) {
			stray := func(http.ResponseWriter, *http.Request) { t.Error("a stray request") }
			n.Handle(other, stray)
			withdrawals := serveFlow(n, withdrawable, stray, c.answer)
			p := carry(t, Must(NewClient(n).Start(t.Context(), Token(Caveat(Key, Location)))))
			err := NewClient(n, tp.WithAllowedThirdParties(c.allowed), tp.WithAuthentication(Location, "CREDENTIAL")).Withdraw(t.Context(), p)
			Equal(t, "an error", err != nil, says != "")
			Has(t, fmt.Sprint(err), says)
			Lacks(t, fmt.Sprint(err), "POLLSECRET", "CREDENTIAL")
			Equal(t, "sent", withdrawals.Count(), c.sent)
			for _, r := range withdrawals.All() {
				Equal(t, "credential", r.Header.Get("Authorization"), "CREDENTIAL")
			}
		})
	}
}

func TestTokenThatHasExpiredNeedsNothing(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		third, c := ServeTP(n, Location, askApprover), NewClient(n)
		withdrawn, token := Withdrawals(third), Token(Window(-time.Hour, -5*time.Minute), third.Caveat())
		Equal(t, "needs, for five minutes", Must(c.NeedsDischarge(token)), true)
		started := Must(c.Start(t.Context(), token))

		time.Sleep(time.Second)
		Equal(t, "needs", Must(c.NeedsDischarge(token)), false)
		Equal(t, "header", Must(c.FetchDischargeTokens(t.Context(), token)), token)
		Equal(t, "a new Pending is done", Must(c.Start(t.Context(), token)).Done(), true)
		NoError(t, c.Resume(t.Context(), started))
		Equal(t, "flows and withdrawals", []int{third.Inits.Count(), withdrawn.Count()}, []int{1, 1})
	})
}
