package rules

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/address"
	"github.com/macfly-go/tp/internal/policy"
	"github.com/macfly-go/tp/internal/safetext"
)

// parseFlags reads the flags of a hold line. They mean what the command's do.
func (l *Line) parseFlags(words []string) error {
	var (
		review   = caveats.Review{Approvals: 1}
		presence *caveats.Presence
		seen     []string
	)
	for len(words) > 0 {
		word := words[0]
		words = words[1:]
		name, value, hasValue := strings.Cut(word, "=")
		name = strings.Replace(name, "--", "-", 1)
		if isSwitch := name == "-passkey" || name == "-fresh" || name == "-show-part"; isSwitch && hasValue {
			return fmt.Errorf("expected %s with no value", name)
		} else if !isSwitch && !hasValue && len(words) > 0 && !strings.HasPrefix(words[0], "-") {
			value, words = words[0], words[1:]
		}
		if slices.Contains(seen, name) && name != "-approver" && name != "-approver-group" {
			return fmt.Errorf("expected %s only once", name)
		}
		seen = append(seen, name)

		ok, expected := true, ""
		switch name {
		case "-approver":
			review.Emails = append(review.Emails, value)
			ok, expected = address.Valid(value), "one whole address"
		case "-approver-group":
			review.Groups = append(review.Groups, value)
			ok, expected = value != "" && safetext.Clean(value) == value && !strings.HasSuffix(value, ","), "one group's name"
		case "-approvals":
			review.Approvals, _ = strconv.Atoi(value)
			ok, expected = review.Approvals >= 1 && review.Approvals <= policy.MaxApprovals, fmt.Sprintf("a number from 1 to %d", policy.MaxApprovals)
		case "-passkey", "-fresh":
			presence = &caveats.Presence{Passkey: slices.Contains(seen, "-passkey")}
		case "-purpose":
			l.conditions = append(l.conditions, &caveats.Purpose{Text: value})
			ok, expected = value != "" && utf8.RuneCountInString(value) <= policy.MaxPurpose, fmt.Sprintf("text of %d characters at most", policy.MaxPurpose)
		case "-max-validity":
			limit := wholeSeconds(value)
			l.conditions = append(l.conditions, new(auth.MaxValidity(limit/time.Second)))
			ok, expected = limit > 0, "a duration like 90s or 10m"
		case "-for":
			l.For = wholeSeconds(value)
			ok, expected = l.For > 0, "a duration like 90s or 10m"
		case "-show-part":
			l.showPart = true
		default:
			return fmt.Errorf("expected -approver, -approver-group, -approvals, -passkey, -fresh, -purpose, -max-validity, -for or -show-part, and found %s", quote(word))
		}
		if !ok {
			return fmt.Errorf("expected %s after %s, and found %s", expected, name, quote(value))
		}
	}

	if review.Emails != nil || review.Groups != nil {
		l.conditions = append(l.conditions, &review)
	} else if slices.Contains(seen, "-approvals") {
		return errors.New("expected -approver or -approver-group beside -approvals, to say who may approve")
	}
	if presence != nil {
		l.conditions = append(l.conditions, presence)
	}
	if l.For > 0 && l.tool != "" {
		return errors.New("expected no -for, since each call of a tool needs its own approval")
	}
	return policy.Of(l.conditions).CheckReviews()
}

// wholeSeconds returns zero for text that is no duration.
func wholeSeconds(text string) time.Duration {
	d, _ := time.ParseDuration(text)
	return d.Truncate(time.Second)
}

// NamesApprovers reports whether the line has -approver or -approver-group.
func (l *Line) NamesApprovers() bool {
	return slices.ContainsFunc(l.conditions, isReview)
}

func isReview(c macaroon.Caveat) bool {
	_, is := c.(*caveats.Review)
	return is
}
