package approval

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/policy"
)

var wording = map[State]struct{ title, message, icon string }{
	Asking:         {"Approve this request?", "Approve only if you started this request, or know who did.", "question"},
	Approved:       {"Request approved", "The application that asked can now continue. You can close this page.", "yes"},
	Denied:         {"Request denied", "No access was granted. You can close this page.", "no"},
	AlreadyDecided: {"Already decided", "This request has been answered, and the answer cannot be changed.", "notice"},
	Expired: {"This link has expired or is damaged", "Check that the link is complete, with nothing added at its end. " +
		"If it is right, the request was answered or withdrawn, or its time ran out.", "clock"},
	SignedOut:  {"Sign in first", "Sign in, then open this link again.", "notice"},
	NotAllowed: {"You cannot answer this request", "It is not meant for this account. Sign in with the right one, then open this link again.", "fault"},
	BadRequest: {"Nothing was decided", "That answer did not come from the approval page. Open the link again to see the request.", "fault"},
	Failed:     {"Something went wrong", "Reload this page in a moment to try again.", "fault"},
	Withdrawn:  {"Request withdrawn", "No access was granted, and there is nothing left to decide. You can close this page.", "dash"},
	Explaining: {"Ask for approval", "Other people must approve this request. Go on only if you started it.", "question"},
	Waiting:    {"Waiting for approval", "Reviewers have been sent a notice. If nobody answers, pass the link below on. This page moves on by itself.", "clock"},
	Reviewing:  {"Your approval is needed", "Approve only if you know that this is right.", "question"},
}

// validity says how long a review's discharge lasts at most, if that is known.
func validity(n *review.Note) string {
	if n.Grant == nil {
		return n.Validity
	}
	return lifetimeInWords(n.Grant.Duration())
}

func lifetimeInWords(d time.Duration) string {
	if d >= policy.Forever {
		return "an unlimited time"
	}
	return inWords(d)
}

// inWords gives a duration in whole seconds and up, as in "1 hour 30 minutes".
func inWords(d time.Duration) string {
	var parts []string
	for _, unit := range []struct {
		name string
		size time.Duration
	}{{"day", 24 * time.Hour}, {"hour", time.Hour}, {"minute", time.Minute}, {"second", time.Second}} {
		if d >= unit.size {
			parts, d = append(parts, count(int(d/unit.size), unit.name)), d%unit.size
		}
	}
	return cmp.Or(strings.Join(parts, " "), "0 seconds")
}

// roundToMinutes keeps a countdown from changing at each refresh.
func roundToMinutes(d time.Duration) time.Duration {
	if d > time.Minute {
		return d.Round(time.Minute)
	}
	return d
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprint(n, " ", noun, "s")
}
