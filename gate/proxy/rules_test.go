package proxy_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/proxy"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func rulesOf(text string) proxy.Rules { return Must(proxy.ReadRules(strings.NewReader(text))) }

func withRules(text string) func(*proxy.Proxy) {
	return func(p *proxy.Proxy) { p.Rules = rulesOf(text) }
}

func TestATicketHasTheConditionsOfEveryLine(t *testing.T) {
	g := newRig(t, Respond(200, ""), withRules("hold write /db -approver-group dba\nhold DELETE /db -approver-group sre -approvals 2"))
	for request, want := range map[string]string{
		"PUT /other": "ops", "PUT /db": "dba", "DELETE /db/a": "sre dba", "PUT /DB": "ops dba", "POST /db\n\nq=1": "dba",
		"POST /db\n\n_method=DELETE": "ops sre dba", "COPY /a\nDestination: https://gate.example.test/db/a": "ops dba",
	} {
		var groups []string
		_, ticket := g.challenge(request)
		for _, review := range macaroon.GetCaveats[*caveats.Review](ticket) {
			groups = append(groups, review.Groups...)
		}
		Equal(t, request, strings.Join(groups, " "), want)
	}
}

func TestARefusalNamesItsLineAndAsksNobody(t *testing.T) {
	g := newWaitingRig(t, withRules("pass /\nrefuse /admin"))
	for _, request := range []string{"GET /admin", "PUT /Admin/a\nApproval: ask", "MOVE /a\nDestination: http://host/admin", "GET /a\nX-Original-Url: /b"} {
		Lacks(t, g.expect(request, 403, "line 2 (refuse /admin)"), "approval_token")
	}
	for _, destination := range []string{"../admin", "/a/../admin", "/a?/../admin", "/%zz"} {
		g.expect("MOVE /a\nDestination: "+destination, 400, "Destination")
	}
	Equal(t, "reviews and arrivals", len(g.tickets.All())+len(g.got.All()), 0)
	Equal(t, "the log", g.records.All()[0].Rule, "line 2 (refuse /admin)")
	g.expect("PROPFIND /my%20file.txt", 200)
}

func TestADestinationThatMightBeAnywhere(t *testing.T) {
	for base, elsewhere := range map[string][]string{
		"":    {"", "admin", "//a/admin", "http:/a/admin", "http:///a/admin", `http://a\admin/b`, "/admin?a"},
		"/v1": {"/v1/admin", "/%761/admin", "/V1/admin", "/v1;a/admin", "/outside", "http://host//v1/admin"},
	} {
		g := newRig(t, Respond(200, ""), withRules("pass /\nrefuse /admin"), func(p *proxy.Proxy) { p.Upstream += base })
		for _, destination := range elsewhere {
			g.expect("MOVE /a\nDestination: "+destination, 403, "refuse /admin")
		}
		for _, destination := range []string{base + "/", base + "/b/my file", "HTTPS://[::1]:8443" + base + "/b"} {
			g.expect("MOVE /a\nDestination: "+destination, 200)
		}
	}
	// Other protocols have a header of this name too.
	newRig(t, Respond(200, "")).expect("GET /message\nDestination: queue://orders", 200)
}

func TestShowingPartOfABody(t *testing.T) {
	g, body := newWaitingRig(t, withRules("hold PUT /packages -show-part")), strings.Repeat("package ", 10_000)
	g.expect("PUT /other\n\n"+body, 413)
	g.expect("PUT /Packages\n\n"+body, 413)
	ticket, expect := g.ask("PUT /packages/a\n\n" + body)
	Has(t, actionOf(ticket).Summary, "only part")
	g.approveNext()
	expect(200)
	Equal(t, "the whole body arrived", g.got.All()[0].body == body, true)
}

func TestAnEmptyRulesFileIsAMistake(t *testing.T) {
	for _, file := range []string{"", "\n", "\ufeff \r\n", "\xff\xfe"} {
		_, err := proxy.ReadRules(strings.NewReader(file))
		ErrorHas(t, err, "empty")
	}
	rulesOf("# None yet.")
}

func TestRulesThatTheGateCannotCarryOut(t *testing.T) {
	for line, expected := range map[string]string{
		"mcp /mcp": "-wait", "hold /a -for 1m": "-wait", "hold /a -approver-group dba": "confirms alone", "pass tool a": "its endpoint",
	} {
		p := *newRig(t, nil).proxy
		p.Conditions = []macaroon.Caveat{&caveats.User{Emails: []string{"kim@example.com"}}}
		NoError(t, p.Rules.Add(line))
		_, err := p.Handler()
		ErrorHas(t, err, expected)
	}
}

const writesToFlags = "POST, PUT, DELETE or any other write to /flags (and all below it)"

// newSpanRig has a line with -for, and a short wait. A caller names themselves in User-Agent.
func newSpanRig(t *testing.T, span string, changes ...func(*proxy.Proxy)) *rig {
	return newWaitingRig(t, append(changes, withRules("hold write /flags -for "+span+"\nhold /flags/prod"), func(p *proxy.Proxy) {
		p.Gate.Wait = 20 * time.Millisecond
		p.Gate.Caller = func(r *http.Request) (*caveats.Requester, error) {
			return &caveats.Requester{ID: "job" + r.UserAgent()}, nil
		}
	})...)
}

// held sends a request that must start a review, and returns its ticket.
func (g *rig) held(text string) *macaroon.CaveatSet {
	g.Helper()
	ticket, expect := g.ask(text)
	expect(503, "has not run")
	return ticket
}

// runsSoon allows for a wait that ends before it has collected the approval.
func (g *rig) runsSoon(text string) {
	g.Helper()
	Eventually(g, text+" runs", func() bool { return g.open(text).StatusCode == 200 })
}

func TestOneApprovalForMany(t *testing.T) {
	revoked := new(revocations)
	g := newSpanRig(t, "10m", func(p *proxy.Proxy) { p.Gate.Revocations = revoked })
	ticket := g.held("PUT /flags/a\n\non")
	action := actionOf(ticket)
	Equal(t, "what is asked", []any{action.Summary, macaroon.GetCaveats[*caveats.Span](ticket)}, []any{writesToFlags, []*caveats.Span{{Seconds: 600}}})
	Has(t, action.Detail, "PUT /flags/a", "on")
	g.approveNext()
	g.runsSoon("PUT /flags/a\n\non")
	for _, request := range []string{"PUT /flags/a\n\non", "DELETE /flags/b?c", "POST /flags\nContent-Type: text/plain\nIf-Match: 1\nIdempotency-Key: 2\n\noff"} {
		g.expect(request, 200)
	}
	Eventually(t, "each is logged with the approval", func() bool {
		last := g.records.All()[len(g.records.All())-3:]
		return !slices.ContainsFunc(last, func(r proxy.Record) bool { return r.ApprovalID != action.ID || r.ApprovedBy == nil })
	})

	for request, spans := range map[string]int{
		"PUT /flags/a\nUser-Agent: other": 1, "PUT /flags/a\nX-Force: 1": 1, "PUT /other": 0, "PUT /flags/prod": 0, "PUT /Flags/a": 0,
		"PUT /flags/a?_method=DELETE": 0, "MOVE /flags/a\nDestination: /other": 0,
	} {
		Equal(t, "spans in the ticket of "+request, len(macaroon.GetCaveats[*caveats.Span](g.held(request))), spans)
	}
	g.expect("PUT /flags/a\nApproval: ask", 403, "approval_token")
	revoked.Store(action.ID, true)
	g.held("PUT /flags/a")
	Equal(t, "arrivals", len(g.got.All()), 4)
}

func TestASpanOutlastsAFailedUpstream(t *testing.T) {
	g := newSpanRig(t, "10m")
	g.held("PUT /flags/a")
	g.approveNext()
	g.runsSoon("PUT /flags/a")
	g.upstream.Close()
	for range 2 {
		Lacks(t, g.expect("PUT /flags/a", 502, "covers another try"), "used up")
	}
}

func TestASpanIsCountedFromTheApproval(t *testing.T) {
	t.Parallel()
	g := newSpanRig(t, "1s")
	g.held("PUT /flags/a")
	g.approveNext()
	time.Sleep(2100 * time.Millisecond) // on real sockets; the end of a discharge is rounded to a second
	Eventually(t, "reviewers are asked again", func() bool { return g.open("PUT /flags/a").StatusCode != 200 && len(g.tickets.All()) == 2 })
	Equal(t, "arrivals", len(g.got.All()), 0)
}

func TestDescribeCannotRenameASpan(t *testing.T) {
	g := newSpanRig(t, "10m", func(p *proxy.Proxy) {
		p.Gate.Describe = func(*http.Request, []byte) (string, string) { return "Turn on a", "for all" }
	})
	action := actionOf(g.held("PUT /flags/a"))
	Equal(t, "what is shown", []string{action.Summary, action.Detail}, []string{writesToFlags, "Turn on a\nfor all"})
}

func TestTheManualsRules(t *testing.T) {
	g := newWaitingRig(t, withRules(Documented("../../docs/rules.md", "(?s)```\n(.*?)```")))
	g.expect("POST /project.git/git-upload-pack", 200)
	g.expect("GET /admin", 403, "line 7")
}
