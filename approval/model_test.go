package approval_test

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A model is a review as docs/approvals.md tells it, with who is who spelled out.
type model struct {
	needs     map[string]int // by the kind of reviewer
	forAnyone bool
	requester string
	asked     time.Time
	approvers []string
	over      bool
}

var (
	kindOf = map[string]string{
		"dev": "on-call", "dev-again": "on-call", "dev-renamed": "on-call", "ops1": "on-call", "ops1-again": "on-call",
		"ops2": "on-call", "ops3": "on-call", "security": "security",
	}
	sameAddress = [][]string{{"dev", "dev-again"}, {"ops1", "ops1-again"}}
)

func onePerson(a, b string) bool {
	return staff[a].ID == staff[b].ID ||
		slices.ContainsFunc(sameAddress, func(pair []string) bool { return slices.Contains(pair, a) && slices.Contains(pair, b) })
}

// post reports whether the review is approved by it.
func (m *model) post(who, decision string) bool {
	_, mayReview := m.needs[kindOf[who]]
	switch {
	case m.over || who == "no-id" || who == "invalid":
	case m.requester == "" && who == "security" && mayReview: // who is that review's only reviewer
	case m.requester == "":
		if decision == "ask" && (m.forAnyone || slices.Contains([]string{"dev", "dev-again", "colleague"}, who)) {
			m.requester, m.asked = who, time.Now()
		}
	case time.Since(m.asked) >= 10*time.Minute:
		m.over = true
	case onePerson(who, m.requester):
		m.over = decision == "withdraw" && staff[who].ID == staff[m.requester].ID
	case mayReview && decision == "deny":
		m.over = true
	case mayReview && decision == "approve" && !slices.ContainsFunc(m.approvers, func(a string) bool { return onePerson(a, who) }):
		m.approvers = append(m.approvers, who)
		m.needs[kindOf[who]]--
		m.over = max(m.needs["on-call"], m.needs["security"]) <= 0
		return m.over
	}
	return false
}

func TestReviewsAgainstAModel(t *testing.T) {
	people := slices.Sorted(maps.Keys(staff))
	buttons := strings.Fields(strings.Repeat("ask ask approve approve approve approve approve ", 3) + "deny withdraw other")
	onEachStore(t, func(o *office) {
		o.ReviewTime = 10 * time.Minute
		r, discharges := rand.New(rand.NewPCG(11, 12)), 0
		for range 100 {
			m := &model{needs: map[string]int{"on-call": 1 + r.IntN(3)}, forAnyone: r.IntN(2) == 0}
			policy := []macaroon.Caveat{&caveats.Review{Approvals: m.needs["on-call"], Groups: twoOnCall.Groups}}
			if !m.forAnyone {
				policy = append(policy, engineers)
			}
			if r.IntN(3) == 0 {
				policy, m.needs["security"] = append(policy, bySecurity), 1
			}
			o.start(policy...)
			for step, paused := 0, false; step < 50; step++ {
				if m.requester != "" && !paused && r.IntN(80) == 0 {
					paused = true
					time.Sleep(o.ReviewTime)
				}
				who, decision := people[r.IntN(len(people))], buttons[r.IntN(len(buttons))]
				o.post(who, decision, "REASON")
				approved := m.post(who, decision)
				_ = o.poll()
				if got := len(TokensOf(o.pending.Header())) == 2; got != approved {
					o.Fatalf("after %s posted %s, discharged: %t; the model has %+v", who, decision, got, m)
				}
				if approved {
					discharges++
					Equal(o, "requester and approvers", []any{o.vouched().ID, len(o.vouched().ApprovedBy)}, []any{staff[m.requester].ID, len(m.approvers)})
					break
				}
			}
		}
		Equal(o, "both outcomes are common", discharges > 20 && discharges < 80, true)
	})
}
