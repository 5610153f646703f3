//go:build unix

package clients_test

import (
	"testing"
	"time"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

const (
	longWait  = 2 * time.Minute // outlasts any test
	shortWait = 200 * time.Millisecond
)

// A command is one use of a client that makes one held request.
type command struct {
	script string
	shows  []string   // what the reviewer must be able to read
	prints string     // what the client prints once the request has run
	runs   func() int // how often the upstream has done what was asked

	hidesErrors bool // the client never prints the body of an error
}

// testOutcomes takes a command through each way that a review can go. Each gets a new site,
// on which prepare starts the gate.
func testOutcomes(t *testing.T, prepare func(*site) command) {
	for _, outcome := range []struct {
		name string
		wait time.Duration
		test func(*site, command)
	}{
		{"approved", longWait, approved},
		{"denied", longWait, denied},
		{"approved after the wait has ended", shortWait, approvedAfterTheWait},
		{"approved after the client was stopped", longWait, approvedAfterAStop},
	} {
		t.Run(outcome.name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, outcome.wait)
			outcome.test(s, prepare(s))
			Equal(t, "reviews", len(s.reviews()), 1)
			s.gate.kill()
			Lacks(t, s.gate.output.String(), "/approve/", "fm2_")
		})
	}
}

func approved(s *site, c command) {
	client := s.start(c.script)
	link := s.awaitReview(client)
	Equal(s.t, "runs before the approval", c.runs(), 0)
	Has(s.t, s.answer(link, "approve", ""), append(c.shows, caller)...)
	Has(s.t, client.succeeds(), c.prints)
	Equal(s.t, "runs", c.runs(), 1)
}

func denied(s *site, c command) {
	const reason = "Not during the freeze"
	client := s.start(c.script)
	s.answer(s.awaitReview(client), "deny", reason)
	for _, output := range []string{client.fails(), s.start(c.script).fails()} {
		if c.hidesErrors {
			Has(s.t, output, "403")
		} else {
			Has(s.t, output, reviewer, reason)
		}
	}
	Equal(s.t, "runs", c.runs(), 0)
}

func approvedAfterTheWait(s *site, c command) {
	output := s.start(c.script).fails()
	link := s.awaitReview(s.gate)
	if c.hidesErrors {
		Has(s.t, output, "503")
	} else {
		Has(s.t, output, link, "has not run", "again")
	}
	approveAndRepeat(s, c, link)
}

func approvedAfterAStop(s *site, c command) {
	client := s.start(c.script)
	link := s.awaitReview(client)
	client.kill()
	approveAndRepeat(s, c, link)
}

func approveAndRepeat(s *site, c command, link string) {
	s.answer(link, "approve", "")
	Equal(s.t, "runs with no caller", c.runs(), 0)
	Has(s.t, s.run(c.script), c.prints)
	Equal(s.t, "runs", c.runs(), 1)
}
