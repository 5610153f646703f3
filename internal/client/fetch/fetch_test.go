package fetch_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestPromptsComeOneAtATime(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		const s = time.Second
		p, colleague := ServeLogin(n, 0, true), ServeTP(n, "https://colleague.example.test", ApproveAfter(25*s, time.Hour))
		callback, prompts := Approver(p, 10*s)
		start := time.Now()
		MustFetch(t, NewClient(n, callback), Header(Token(p.Caveat()), Token(p.Caveat()), Token(p.Caveat(), colleague.Caveat())))
		Equal(t, "prompts", prompts.All(), []time.Duration{0, 10 * s, 20 * s})
		Equal(t, "time taken", time.Since(start), 30*s)
	})
}

func TestOneLoginServesAllTickets(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeLogin(n, 0, true)
		callback, prompts := Approver(p, 10*time.Second)
		MustFetch(t, NewClient(n, callback, WithJar(n)), Header(Token(p.Caveat()), Token(p.Caveat()), Token(p.Caveat())))
		Equal(t, "prompts", prompts.Count(), 1)
	})
}

func TestPromptThatCannotHappen(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		token, start := Token(ServeTP(n, Location, AskForVisit).Caveat()), time.Now()
		_, err := NewClient(n).FetchDischargeTokens(t.Context(), token)
		ErrorIs(t, err, tp.ErrMissingUserURLCallback)

		noBrowser := errors.New("no browser")
		_, err = NewClient(n, tp.WithUserURLCallback(func(context.Context, string) error { return noBrowser })).FetchDischargeTokens(t.Context(), token)
		ErrorIs(t, err, noBrowser)
		Equal(t, "time taken", time.Since(start), 0)
	})
}

func TestAFinalSlashDoesNotMatterToAnIgnoredLocation(t *testing.T) {
	for ignored, location := range map[string]string{Location + "/": Location, Location: Location + "/"} {
		c := tp.NewClient(FirstParty, tp.WithIgnoredThirdParties(ignored))
		Equal(t, "needs a discharge from "+location, Must(c.NeedsDischarge(Token(Caveat(Key, location)))), false)
	}
}
