package main

import (
	"cmp"
	"errors"
	"flag"
	"slices"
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

// conditions are the flags that write a policy into a ticket.
type conditions struct {
	flags                                    *flag.FlagSet
	users, groups, approvers, approverGroups list
	purpose, requester                       string
	maxValidity                              time.Duration
	approvals                                int
	fresh, passkey                           bool
}

func newConditions(flags *flag.FlagSet) *conditions {
	c := &conditions{flags: flags}
	flags.Var(&c.users, "user", "the bearer must sign in with this `address`, or another one given (repeatable)")
	flags.Var(&c.groups, "group", "the bearer must be in the group of this `name`, or another one given (repeatable)")
	flags.StringVar(&c.purpose, "purpose", "", "`text` for the page, that says what the token is for")
	flags.DurationVar(&c.maxValidity, "max-validity", 0, "a discharge may last this `duration` at most")
	flags.IntVar(&c.approvals, "approvals", 1, "this `number` of approvers must approve each discharge")
	flags.Var(&c.approvers, "approver", "the person with this `address` may approve (repeatable)")
	flags.Var(&c.approverGroups, "approver-group", "people in the group of this `name` may approve (repeatable)")
	flags.BoolVar(&c.fresh, "fresh", false, "whoever asks or approves on the page must sign in again, or use a passkey")
	flags.BoolVar(&c.passkey, "passkey", false, "whoever asks or approves on the page must use a passkey")
	return c
}

// caveats returns the ticket's caveats, unless nobody could satisfy them.
func (c *conditions) caveats() (all []macaroon.Caveat, err error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	if c.users != nil {
		all = append(all, &caveats.User{Emails: c.users})
	}
	if c.groups != nil {
		all = append(all, &caveats.Group{Names: c.groups})
	}
	if c.purpose != "" {
		all = append(all, &caveats.Purpose{Text: c.purpose})
	}
	if c.maxValidity > 0 {
		all = append(all, new(auth.MaxValidity(c.maxValidity/time.Second)))
	}
	if c.reviewed() {
		all = append(all, &caveats.Review{Approvals: c.approvals, Emails: c.approvers, Groups: c.approverGroups})
	}
	if c.fresh || c.passkey {
		all = append(all, &caveats.Presence{Passkey: c.passkey})
	}
	terms := policy.Of(all)
	if few, ok := errors.AsType[*policy.TooFewReviewers](cmp.Or(terms.CheckReviews(c.requester), terms.Check(time.Now()))); ok {
		return nil, badInput("-approvals is %d, but only %d of the -approver addresses can approve: nobody counts twice, and whoever asks never counts",
			few.Needed, few.Listed)
	}
	return all, nil
}

func (c *conditions) reviewed() bool { return c.approvers != nil || c.approverGroups != nil }

func (c *conditions) check() error {
	const (
		oneAddress = "must be one whole address, such as requester@example.com; repeat the flag for more"
		oneName    = "must be a group's name, with no space around it"
	)
	switch {
	case !c.users.all(address.Valid):
		return badInput("-user %s", oneAddress)
	case !c.approvers.all(address.Valid):
		return badInput("-approver %s", oneAddress)
	case !c.groups.all(isName):
		return badInput("-group %s", oneName)
	case !c.approverGroups.all(isName):
		return badInput("-approver-group %s", oneName)
	case !utf8.ValidString(c.purpose) || utf8.RuneCountInString(c.purpose) > policy.MaxPurpose:
		return badInput("-purpose must be UTF-8 text of %d characters at most", policy.MaxPurpose)
	case isSet(c.flags, "max-validity") && c.maxValidity < time.Second:
		return badInput("-max-validity must be at least 1s")
	case c.approvals < 1 || c.approvals > policy.MaxApprovals:
		return badInput("-approvals must be from 1 to %d", policy.MaxApprovals)
	case isSet(c.flags, "approvals") && !c.reviewed():
		return badInput("-approvals needs -approver or -approver-group, to say who may approve")
	}
	return nil
}

func isName(s string) bool { return s != "" && safetext.Clean(s) == s }

// A list is a flag that can be repeated.
type list []string

func (l *list) String() string { return strings.Join(*l, ", ") }

func (l *list) Set(value string) error {
	*l = append(*l, value)
	return nil
}

func (l *list) all(ok func(string) bool) bool {
	return !slices.ContainsFunc(*l, func(s string) bool { return !ok(s) })
}
