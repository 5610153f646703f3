package review_test

import (
	"encoding/json"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/policy"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const reviewTime = 10 * time.Minute

// Each account, with the human behind it and the kind of reviewer that it is.
var accounts = map[string]struct {
	human, kind string
	caveats.Person
}{
	"dev":        {"dev", "on-call", caveats.Person{ID: "dev", Email: "dev@example.com", Groups: []string{"engineers", "on-call"}}},
	"dev-again":  {"dev", "on-call", caveats.Person{ID: "dev-again", Email: "DEV@example.com", Groups: []string{"engineers", "on-call"}}},
	"colleague":  {"colleague", "", caveats.Person{ID: "colleague", Groups: []string{"engineers"}}},
	"ops1":       {"ops1", "on-call", caveats.Person{ID: "ops1", Email: "ops1@example.com", Groups: []string{"on-call"}}},
	"ops1-again": {"ops1", "on-call", caveats.Person{ID: "ops1-again", Email: "OPS1@example.com", Groups: []string{"on-call"}}},
	"ops2":       {"ops2", "on-call", caveats.Person{ID: "ops2", Groups: []string{"on-call"}}},
	"ops3":       {"ops3", "on-call", caveats.Person{ID: "ops3", Groups: []string{"on-call"}}},
	"security":   {"security", "security", caveats.Person{ID: "security", Email: "security@example.com"}},
	"stranger":   {"stranger", "", caveats.Person{ID: "stranger", Groups: []string{"sales"}}},
	"with no ID": {"", "", caveats.Person{Groups: []string{"engineers", "on-call"}}},
}

// A model is a review as docs/approvals.md tells it.
type model struct {
	needs               map[string]int // by the kind of reviewer
	forAnyone, presence bool
	requester           string
	asked               time.Time
	approvers           []string // humans
	over                bool
}

// press reports whether the review is approved by it. If the application is down, a press
// that needs its word has no effect.
func (m *model) press(name string, decision review.Decision, present, down bool, now time.Time) bool {
	a, proved := accounts[name], present || !m.presence
	_, mayReview := m.needs[a.kind]
	switch {
	case m.over || a.ID == "":
	case m.requester == "":
		onlyReviewer := a.kind == "security" && mayReview
		if decision == review.Ask && proved && !down && !onlyReviewer && (m.forAnyone || slices.Contains(a.Groups, "engineers")) {
			m.requester, m.asked = name, now
		}
	case now.Sub(m.asked) >= reviewTime:
	case a.human == accounts[m.requester].human:
		m.over = decision == review.Withdraw && name == m.requester
	case mayReview && decision == review.Deny:
		m.over = true
	case mayReview && decision == review.Approve && proved && !slices.Contains(m.approvers, a.human):
		m.needs[a.kind]--
		last := max(m.needs["on-call"], m.needs["security"]) <= 0
		if last && down {
			m.needs[a.kind]++
			return false
		}
		m.approvers, m.over = append(m.approvers, a.human), last
		return last
	}
	return false
}

// An attempt is a use of the discharge.
type attempt struct {
	at     time.Time
	action resset.Action
}

func (a attempt) Now() time.Time           { return a.at }
func (attempt) Validate() error            { return nil }
func (a attempt) GetAction() resset.Action { return a.action }

// anyCaveats is what an application might give at this time, and some way to act that it allows.
func anyCaveats(r *rand.Rand, now time.Time) (all []macaroon.Caveat, ends time.Time, allowed resset.Action) {
	ends, allowed = now.Add(policy.Forever), resset.ActionAll
	for range r.IntN(3) {
		end := now.Add(time.Duration(1+r.IntN(86400)) * time.Second)
		if r.IntN(3) == 0 {
			end = now.Truncate(time.Hour).Add(time.Hour) // as in "until midnight"
		}
		all, ends = append(all, &macaroon.ValidityWindow{NotAfter: end.Unix()}), slices.MinFunc([]time.Time{ends, end}, time.Time.Compare)
	}
	if r.IntN(2) == 0 {
		allowed = resset.Action(r.IntN(int(resset.ActionAll)))
		all = append(all, new(allowed))
	}
	return all, ends, allowed
}

func TestReviewsAgainstAModel(t *testing.T) {
	names := slices.Sorted(maps.Keys(accounts))
	buttons := strings.Fields(strings.Repeat("ask ask approve approve approve approve approve ", 4) + "deny withdraw other")
	r, discharges, longest := rand.New(rand.NewPCG(11, 12)), 0, 0
	const rounds = 2000
	for range rounds {
		m := &model{needs: map[string]int{"on-call": 1 + r.IntN(3)}, forAnyone: r.IntN(2) == 0, presence: r.IntN(4) == 0}
		ticket, limit := []macaroon.Caveat{&caveats.Review{Approvals: m.needs["on-call"], Groups: []string{"on-call"}}}, policy.Forever
		if !m.forAnyone {
			ticket = append(ticket, &caveats.Group{Names: []string{"engineers"}})
		}
		if m.presence {
			ticket = append(ticket, &caveats.Presence{})
		}
		if r.IntN(3) == 0 {
			ticket, m.needs["security"] = append(ticket, &caveats.Review{Emails: []string{"Security@example.com"}}), 1
		}
		if r.IntN(3) == 0 {
			ticket, limit = append(ticket, new(auth.MaxValidity(600))), 10*time.Minute
		}
		terms, now := review.TermsOf(ticket), time.Unix(1<<30+r.Int64N(86400), 0)
		var note *review.Note
		var shown time.Duration
		var shownActions resset.Action

		for step, over := 0, false; step < 80 && !over; step++ {
			now = now.Add(time.Duration(r.Int64N(int64(20 * time.Second))))
			name, present, down := names[r.IntN(len(names))], r.IntN(3) > 0, r.IntN(10) == 0
			a := accounts[name]
			who := review.Actor{Party: review.Party{ID: a.ID, Person: a.Person}, Access: &a.Person, Present: present}
			press := review.Press{Decision: review.Decision(buttons[r.IntN(len(buttons))]), Reason: "REASON"}
			given, ends, allowed := anyCaveats(r, now)

			c, err := review.Step(terms, note, who, press, now)
			if errors.Is(err, review.ErrNeedsAppInput) && !down {
				press.AppInput = &review.AppInput{Caveats: given, Attest: true, ReviewTime: reviewTime}
				c = Must(review.Step(terms, note, who, press, now))
			}
			if approved := m.press(name, press.Decision, present, down, now); approved != (c != nil && c.Kind == review.Approved) {
				t.Fatalf("after %s pressed %s, the change is %+v; the model has %+v", name, press.Decision, c, m)
			}
			if c == nil {
				continue
			}
			note, over = new(review.Note), c.Kind.Outcome() != ""
			NoError(t, json.Unmarshal(Must(json.Marshal(c.Note)), note)) // as a store would give it back
			switch c.Kind {
			case review.Asked:
				shown, shownActions = note.Grant.Duration(), allowed
				if want := min(ends.Sub(now), limit); (shown - want).Abs() > time.Second {
					t.Fatalf("reviewers are shown %v, and Caveats gave %v", shown, want)
				}
			case review.Approved:
				discharges++
				set := macaroon.NewCaveatSet(c.Caveats...)
				vouched := macaroon.GetCaveats[*caveats.Vouched](set)[0]
				Equal(t, "requester and approvers", []any{vouched.ID, len(vouched.ApprovedBy)}, []any{m.requester, len(m.approvers)})
				for action := resset.Action(1); action <= resset.ActionAll; action <<= 1 {
					Equal(t, "allows only what was shown, and what is given now",
						set.Validate(attempt{now.Truncate(time.Second), action}) == nil, action&shownActions&allowed != 0)
				}
				if shown < policy.Forever && set.Validate(attempt{now.Add(shown + 1), 0}) == nil {
					t.Fatalf("the discharge outlasts the %v that were shown", shown)
				}
				if set.Validate(attempt{now.Add(shown - time.Second), 0}) == nil {
					longest++
				}
			}
		}
	}
	Equal(t, "each outcome is common", discharges > rounds/5 && discharges < rounds*4/5 && longest > rounds/20, true)
}
