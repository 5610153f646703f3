package review_test

import (
	"testing"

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
