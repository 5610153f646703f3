package fetch_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// carry takes a Pending to another replica.
func carry(t *testing.T, p *tp.Pending) *tp.Pending {
	t.Helper()
	var session struct{ Pending, Unused tp.Pending }
	session.Pending = *p
	stored := Must(json.Marshal(session))
	session.Pending = tp.Pending{}
	NoError(t, json.Unmarshal(stored, &session))
	Equal(t, "an empty Pending is done", session.Unused.Done(), false)
	return &session.Pending
}

func nextPage(t *testing.T, p *tp.Pending) string {
	t.Helper()
	url, ok := p.UserURL("")
	if !ok {
		t.Fatal("there is no page to visit")
	}
	return url
}

func TestWebClientRoundTrip(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		login := ServeTP(n, Location, AskForVisit)
		caveats := []*ThirdParty{login, ServeTP(n, "https://a.example.test", ApproveAfter(time.Minute, time.Hour)), ServeTP(n, "https://b.example.test", AtOnce(time.Hour))}
		first, second, third := caveats[0].Caveat(), caveats[1].Caveat(), caveats[2].Caveat()
		replica := func() *tp.Client { return NewClient(n, tp.WithBearerAuthentication(Location, "CREDENTIAL")) }
		start := time.Now()

		p, err := replica().Start(t.Context(), Header(Token(first, second, third)))
		NoError(t, err)
		Lacks(t, string(Must(p.MarshalJSON())), "CREDENTIAL")
		var logged strings.Builder
		slog.New(slog.NewJSONHandler(&logged, nil)).Info("", "pending", p)
		source := Must(replica().TokenSource(p.Header()))
		Lacks(t, fmt.Sprintf("%s %+v %#v %+v %+v", &logged, p, *p, replica(), source), "fm2_", "poll", "CREDENTIAL")
		page, _ := p.UserURL("https://app.example.test/back?a=b&c")
		Equal(t, "page", page, nextPage(t, p)+"?return_to=https%3A%2F%2Fapp.example.test%2Fback%3Fa%3Db%26c")

		p = carry(t, p)
		NoError(t, replica().Poll(t.Context(), p))
		Equal(t, "done before the visit", p.Done(), false)
		NoError(t, login.Approve(page))
		NoError(t, replica().Poll(t.Context(), p))
		_, more := p.UserURL("")
		Equal(t, "done or more to visit", p.Done() || more, false)
		Equal(t, "time spent checking", time.Since(start), 0)

		p = carry(t, p)
		NoError(t, replica().Resume(t.Context(), p))
		Equal(t, "done", p.Done(), true)
		NoError(t, Verify(p.Header()))
		got := TokensOf(carry(t, p).Header())
		Equal(t, "order", [][]byte{TicketOf(got[1]), TicketOf(got[2]), TicketOf(got[3])}, [][]byte{first.Ticket, second.Ticket, third.Ticket})
	})
}

func TestResumeWithSeveralPages(t *testing.T) {
	for wantVisits, option := range map[int]func(*Network) tp.ClientOption{
		3: func(n *Network) tp.ClientOption { return tp.WithHTTP(n.Client()) },
		1: WithJar,
	} {
		Bubble(t, func(t *testing.T, n *Network) {
			login, c := ServeLogin(n, 0, true), NewClient(n, option(n))
			p, visits := Must(c.Start(t.Context(), Header(Token(login.Caveat()), Token(login.Caveat()), Token(login.Caveat())))), 0
			for ; !p.Done(); visits++ {
				page := nextPage(t, p)
				time.AfterFunc(time.Second, func() { Check(login.Approve(page)) })
				NoError(t, c.Resume(t.Context(), p))
			}
			Equal(t, "visits", visits, wantVisits)
			NoError(t, Verify(p.Header()))
		})
	}
}

func TestPendingOutlastsFaultsButNotARefusal(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		peer, c := NewPeer(), NewClient(n)
		peer.Serve(n, Until(time.Hour, Respond(502, ""), Respond(200, `{"error":"no"}`)))
		p := Must(c.Start(t.Context(), peer.Token))
		NoError(t, c.Poll(t.Context(), p))
		ErrorIs(t, c.Resume(Within(t, time.Second), p), context.DeadlineExceeded)
		time.Sleep(2 * time.Minute)
		p = carry(t, p)
		start := time.Now()
		ErrorHas(t, c.Resume(t.Context(), p), "polls have failed")
		Equal(t, "minutes of patience", int(time.Since(start)/time.Minute), 2)
		Equal(t, "done after faults", p.Done(), false)

		time.Sleep(time.Hour)
		Equal(t, "refusal", RefusalOf(t, c.Poll(t.Context(), p)).Msg, "no")
		Equal(t, "done after a refusal", p.Done(), true)
		Equal(t, "header", p.Header(), peer.Token)
	})
}

func TestResumingAnOldCopyGetsTheSameDischarge(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		c := NewClient(n)
		p := Must(c.Start(t.Context(), Token(ServeTP(n, Location, ApproveAfter(time.Second, time.Hour)).Caveat())))
		reloaded := carry(t, p)
		NoError(t, c.Resume(t.Context(), p))
		NoError(t, c.Resume(t.Context(), reloaded))
		Equal(t, "header", reloaded.Header(), p.Header())
	})
}

// The file is version 1 of the format, which every later release must read.
func TestPendingVersion1(t *testing.T) {
	stored := strings.TrimSpace(string(Must(os.ReadFile("../../../testdata/pending-v1.json"))))
	var p tp.Pending
	NoError(t, p.UnmarshalJSON([]byte(stored)))
	Equal(t, "written again", string(Must(p.MarshalJSON())), stored)
	page, _ := p.UserURL("/new")
	Equal(t, "page", page, Location+"/user/U?b=%2f&a&return_to=%2Fnew#top")

	for says, data := range map[string]string{
		"version 2":     strings.Replace(stored, `"version":1`, `"version":2`, 1),
		"cut short":     stored[:len(stored)-1],
		"did not come":  "{}",
		"user_url":      strings.Replace(stored, Location+"/user/U", "javascript:x", 1),
		"plain http":    strings.Replace(stored, Location+"/poll/P", "http://tp.example.test/poll/P", 1),
		"truncated":     strings.Replace(stored, "fo1_x", HugeLengthToken, 1),
		"its discharge": strings.Replace(stored, `"poll_url"`, `"discharge":"fm2_","poll_url"`, 1),
	} {
		ErrorHas(t, p.UnmarshalJSON([]byte(data)), says)
	}
	Equal(t, "after errors", string(Must(p.MarshalJSON())), stored)

	n := NewNetwork(t)
	n.Handle(Location, func(http.ResponseWriter, *http.Request) { t.Error("a stored poll URL got round the allow list") })
	ErrorHas(t, tp.NewClient("https://other.example.test").Poll(t.Context(), &p), "another first party")
	ErrorHas(t, NewClient(n, tp.WithAllowedThirdParties()).Poll(t.Context(), &p), "allowed third parties")
	ErrorHas(t, NewClient(n).Resume(t.Context(), new(tp.Pending)), "neither Start")
}

func TestThePageOnScreenIsNotRestarted(t *testing.T) {
	Bubble(t, func(t *testing.T, n *Network) {
		login, c := ServeTP(n, Location, AskForVisit), NewClient(n, WithJar(n))
		n.Handle("https://gone.example.test", Script(new(Recorder[*http.Request]),
			Respond(201, `{"user_interactive":{"user_url":"u","poll_url":"p"}}`), Respond(404, "")))
		p := Must(c.Start(t.Context(), Token(login.Caveat(), Caveat(Key, "https://gone.example.test"))))
		page := nextPage(t, p)
		ErrorHas(t, c.Poll(t.Context(), p), "gone.example.test")
		Equal(t, "page", nextPage(t, p), page)
	})
}
