package review_test

import (
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestOnePersonWithTwoAccountsVotesOnce(t *testing.T) {
	byID := review.Party{ID: "Kim@example.com"} // an ID that is an address
	byEmail := review.Party{ID: "7", Person: caveats.Person{Email: "kim@example.com"}}
	for _, pair := range [][2]review.Party{{byID, byEmail}, {byEmail, byID}} {
		note := review.Note{Votes: []review.Vote{{By: pair[0]}}}
		Equal(t, pair[1].ID+" has voted", note.HasVoted(pair[1]), true)
		Equal(t, "another has voted", note.HasVoted(review.Party{ID: "8"}), false)
	}
}

func TestStepGoesByTheTimeThatItIsGiven(t *testing.T) {
	person := &caveats.Person{ID: "kim"}
	for _, begins := range []time.Time{time.Unix(1<<30, 0), time.Now().Add(-time.Minute).Truncate(time.Second)} {
		terms := review.TermsOf([]macaroon.Caveat{&macaroon.ValidityWindow{NotBefore: begins.Unix(), NotAfter: begins.Add(time.Hour).Unix()}})
		for after, want := range map[time.Duration]bool{-1: false, 0: true, time.Hour: true, time.Hour + 1: false} {
			press := review.Press{Decision: review.Approve, AppInput: &review.AppInput{}}
			c, _ := review.Step(terms, nil, review.Actor{Access: person}, press, begins.Add(after))
			Equal(t, "approved after "+after.String(), c != nil, want)
		}
	}
}
