package fetch_test

import (
	"context"
	"net/http"
	"net/http/cookiejar"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

// ways are the calls that complete a header, each approving every page.
var ways = map[string]func(t *testing.T, n *Network, third *ThirdParty, header string) (pages int){
	"fetch": func(t *testing.T, n *Network, third *ThirdParty, header string) int {
		callback, prompts := Approver(third, time.Second)
		MustFetch(t, NewClient(n, callback, WithJar(n)), header)
		return prompts.Count()
	},
	"resume": inSteps((*tp.Client).Resume),
	"poll":   inSteps((*tp.Client).Poll),
}

func inSteps(advance func(*tp.Client, context.Context, *tp.Pending) error) func(*testing.T, *Network, *ThirdParty, string) int {
	return func(t *testing.T, n *Network, third *ThirdParty, header string) (pages int) {
		c := NewClient(n, WithJar(n))
		p := Must(c.Start(t.Context(), header))
		for ; !p.Done(); time.Sleep(time.Second) {
			p = carry(t, p)
			if page, ok := p.UserURL(""); ok {
				pages++
				NoError(t, third.Approve(page))
			}
			NoError(t, advance(c, t.Context(), p))
		}
		NoError(t, Verify(p.Header()))
		got, count := TokensOf(p.Header()), len(TokensOf(header))
		for i, discharge := range got[count:] {
			caveat := Must(token.Parse(got[i])).Tokens[0].ThirdParties[0]
			Equal(t, "the discharges' order", TicketOf(discharge), caveat.Ticket)
		}
		return pages
	}
}

// waves returns how many init requests came at each moment.
func waves(third *ThirdParty) (sizes []int) {
	times := third.Inits.All()
	for i, at := range times {
		if i == 0 || at.After(times[i-1]) {
			sizes = append(sizes, 0)
		}
		sizes[len(sizes)-1]++
	}
	return sizes
}

func TestEachTicketCostsOneInit(t *testing.T) {
	oneByOne := slices.Repeat([]int{1}, 8)
	for way, complete := range ways {
		for name, c := range map[string]struct {
			serve func(*Network) *ThirdParty
			pages int
			waves []int
		}{
			"a page each":       {func(n *Network) *ThirdParty { return ServeLogin(n, time.Second, false) }, 8, oneByOne},
			"the cookie serves": {func(n *Network) *ThirdParty { return ServeLogin(n, time.Second, true) }, 1, oneByOne},
			"polls":             {func(n *Network) *ThirdParty { return ServeTP(n, Location, ApproveAfter(time.Second, time.Hour)) }, 0, oneByOne},
			"no flow": {func(n *Network) *ThirdParty {
				return ServeTP(n, Location, func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
					time.Sleep(time.Second)
					server.RespondDischarge(w, r)
				})
			}, 0, []int{1, 7}},
		} {
			Subtest(t, way+", "+name, func(t *testing.T, n *Network) {
				third, other := c.serve(n), ServeTP(n, "https://other.example.test", ApproveAfter(time.Second, time.Hour))
				start := time.Now()
				Equal(t, "pages", complete(t, n, third, third.Tokens(8)+","+Token(other.Caveat())), c.pages)
				Equal(t, "inits at each moment", waves(third), c.waves)
				Equal(t, "another third party's wait", other.Inits.All()[0].Sub(start), 0)
			})
		}
	}
}

func TestStartReportsARefusalBeforeAnyPage(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		login, no := ServeLogin(n, 0, true), ServeTP(n, "https://no.example.test", Refuse)
		_, err := NewClient(n, WithJar(n)).Start(t.Context(), login.Tokens(2)+","+Token(no.Caveat()))
		Equal(t, "refusal", RefusalOf(t, err).Msg, "no")
	})
}

func TestQueuedTicketOutlastsAnOutageButNotARefusal(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		first, c := Caveat(Key, Location), NewClient(n, WithJar(n))
		n.Handle(Location, Script(new(Recorder[*http.Request]), Respond(201, `{"poll_url":"/p"}`), DischargeFor(first), Until(time.Hour, Drop, Respond(403, "no"))))
		p := Must(c.Start(t.Context(), Token(first, Caveat(Key, Location+"/"))))
		NoError(t, c.Poll(t.Context(), p))
		ErrorHas(t, c.Resume(t.Context(), p), Location)
		Equal(t, "done in an outage", carry(t, p).Done(), false)
		time.Sleep(time.Hour)
		Equal(t, "refusal", RefusalOf(t, c.Poll(t.Context(), p)).Msg, "no")
		Equal(t, "done", p.Done(), true)
	})
}

func TestPageThatExpiredInTheQueueIsNotShown(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		third := ServeTP(n, Location, AskForVisit)
		callback, prompts := Approver(third, time.Hour)
		_, err := NewClient(n, callback).FetchDischargeTokens(t.Context(), third.Tokens(3))
		Equal(t, "status", RefusalOf(t, err).StatusCode, 404)
		Equal(t, "pages", prompts.Count(), 1)
	})
}

// The file has each optional field of version 1, which every later release must read.
func TestPendingVersion1WithOptionalFields(t *testing.T) {
	stored := strings.TrimSpace(string(Must(os.ReadFile("../../../testdata/pending-v1-optional.json"))))
	Bubble(t, func(t *testing.T, n *Network) {
		var p tp.Pending
		NoError(t, p.UnmarshalJSON([]byte(stored)))
		Equal(t, "written again", string(Must(p.MarshalJSON())), stored)
		for _, position := range []string{"-1", "3"} {
			ErrorHas(t, p.UnmarshalJSON([]byte(strings.Replace(stored, `"position":1`, `"position":`+position, 1))), "out of range")
		}

		var seen Recorder[*http.Request]
		n.Handle(Location, Script(&seen, Respond(404, ""), Respond(201, withdrawable), Respond(204, "")))
		ErrorHas(t, NewClient(n).Resume(t.Context(), &p), "404")
		Equal(t, "Prefer", seen.All()[0].Header.Get("Prefer"), "wait=2")
		Equal(t, "the queued ticket's request", seen.All()[1].Method, "POST")
		NoError(t, p.UnmarshalJSON([]byte(stored)))
		NoError(t, NewClient(n).Withdraw(t.Context(), &p))
		Equal(t, "the withdrawal", seen.All()[2].Method+seen.All()[2].URL.Path, "DELETE/poll/P")
	})
}

func TestAFirstInitThatFailsDoesNotSendTheRestTogether(t *testing.T) {
	for _, way := range []string{"fetch", "start"} {
		Subtest(t, way, func(t *testing.T, n *Network) {
			p := ServeTP(n, Location, func() InitFunc {
				var inits Recorder[bool]
				return func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
					if inits.Add(true) == 1 {
						w.WriteHeader(502)
					} else {
						server.RespondPoll(w, r)
					}
				}
			}())
			c := NewClient(n, WithJar(n))
			var err error
			if way == "fetch" {
				_, err = c.FetchDischargeTokens(Within(t, time.Minute), p.Tokens(5))
			} else {
				_, err = c.Start(t.Context(), p.Tokens(5))
			}
			ErrorHas(t, err, "502")
			Equal(t, "inits", p.Inits.Count(), 2)
		})
	}
}

func TestAQueuedTicketOutlastsACallerWhoLeaves(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		c := NewClient(n, WithJar(n))
		pending := Must(c.Start(t.Context(), ServeTP(n, Location, ApproveAfter(time.Second, time.Hour)).Tokens(3)))
		time.Sleep(2 * time.Second)
		ctx, leave := context.WithCancel(t.Context())
		base := n.Client().Transport
		leaving := &http.Client{Jar: Must(cookiejar.New(nil)), Transport: RoundTripFunc(func(r *http.Request) (*http.Response, error) {
			defer leave() // just as the first result arrives
			return base.RoundTrip(r.WithContext(context.WithoutCancel(r.Context())))
		})}
		ErrorIs(t, NewClient(n, tp.WithHTTP(leaving)).Resume(ctx, pending), context.Canceled)
		NoError(t, c.Resume(t.Context(), pending))
		NoError(t, Verify(pending.Header()))
		Equal(t, "tokens and discharges", len(TokensOf(pending.Header())), 6)
	})
}

func TestSlowFailuresDoNotAddUp(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, func(_ *tp.TP, w http.ResponseWriter, _ *http.Request) {
			time.Sleep(30 * time.Second)
			w.WriteHeader(504)
		})
		c, start := NewClient(n, WithJar(n)), time.Now()
		_, fetchErr := c.FetchDischargeTokens(t.Context(), p.Tokens(10))
		_, startErr := c.Start(t.Context(), p.Tokens(10))
		Equal(t, "errors, and the time for both", []any{fetchErr != nil, startErr != nil, time.Since(start)}, []any{true, true, 2 * time.Minute})
	})
}

func TestQueuedTicketsKeepTheirOrderInAClientWithNoJar(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		p := ServeTP(n, Location, ApproveAfter(time.Second, time.Hour))
		pending := Must(NewClient(n, WithJar(n)).Start(t.Context(), p.Tokens(3)))
		NoError(t, NewClient(n).Resume(t.Context(), pending))
		Equal(t, "inits at each moment", waves(p), []int{1, 1, 1})
	})
}
