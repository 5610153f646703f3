// Package caveats has ready-made conditions for the ticket of a third-party caveat. Whoever adds the
// caveat writes the policy, so the third party needs none of its own. Package approval enforces them
// all.
//
// Importing the package registers its types. To a program that has not imported it they are unknown
// caveats, which allow nothing.
package caveats

import (
	"fmt"
	"slices"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/address"
)

// Users' tokens hold these numbers, and depend on the order of each type's fields. Never change them.
const (
	userType    macaroon.CaveatType = 0x1e7262ddef5105
	groupType   macaroon.CaveatType = 0x144b5089296613
	purposeType macaroon.CaveatType = 0x04e5cbecd075cc
	reviewType  macaroon.CaveatType = 0x10be878b31072f
	vouchedType macaroon.CaveatType = 0x148c0e4dc4328a

	requesterType macaroon.CaveatType = 0x067a1e919f8de4
	actionType    macaroon.CaveatType = 0x02b3df942e78d8
	presenceType  macaroon.CaveatType = 0x0e121918ae467c
	spanType      macaroon.CaveatType = 0x1ec47e51bb6f67
)

// A name that is registered twice panics, so ours begin with "tp.".
func init() {
	for _, c := range []macaroon.Caveat{&User{}, &Group{}, &Purpose{}, &Review{}, &Vouched{}, &Requester{}, &Action{}, &Presence{}, &Span{}} {
		macaroon.RegisterCaveatType(c)
	}
}

// User allows a [Person] who has one of the addresses. ASCII letters match in
// either case. An empty list or an empty address allows nobody.
type User struct {
	Emails []string `json:"emails"`
}

// CaveatType implements [macaroon.Caveat].
func (*User) CaveatType() macaroon.CaveatType { return userType }

// Name implements [macaroon.Caveat].
func (*User) Name() string { return "tp.User" }

// Prohibits implements [macaroon.Caveat].
func (c *User) Prohibits(access macaroon.Access) error {
	person := PersonOf(access)
	if person == nil {
		return errNoPerson
	}
	if !address.In(c.Emails, person.Email) {
		return fmt.Errorf("%w: the person has none of the addresses that the ticket lists", macaroon.ErrUnauthorized)
	}
	return nil
}

// Group allows a [Person] who is in one of the groups, spelled exactly so. An
// empty list or an empty name allows nobody.
type Group struct {
	Names []string `json:"names"`
}

// CaveatType implements [macaroon.Caveat].
func (*Group) CaveatType() macaroon.CaveatType { return groupType }

// Name implements [macaroon.Caveat].
func (*Group) Name() string { return "tp.Group" }

// Prohibits implements [macaroon.Caveat].
func (c *Group) Prohibits(access macaroon.Access) error {
	person := PersonOf(access)
	if person == nil {
		return errNoPerson
	}
	if !slices.ContainsFunc(c.Names, func(name string) bool { return name != "" && slices.Contains(person.Groups, name) }) {
		return fmt.Errorf("%w: the person is in none of the groups that the ticket lists", macaroon.ErrUnauthorized)
	}
	return nil
}

// Purpose says what the token is for, and allows anybody. The words are those of
// whoever added the caveat: nothing checks or enforces them.
type Purpose struct {
	Text string `json:"text"`
}

// CaveatType implements [macaroon.Caveat].
func (*Purpose) CaveatType() macaroon.CaveatType { return purposeType }

// Name implements [macaroon.Caveat].
func (*Purpose) Name() string { return "tp.Purpose" }

// Prohibits implements [macaroon.Caveat].
func (*Purpose) Prohibits(macaroon.Access) error { return nil }

// Review asks for the approval of people other than the requester. Each must have
// one of the addresses, as for [User], or be in one of the groups, as for [Group].
//
// It prohibits every access, so a handler that does not enforce it refuses the ticket.
type Review struct {
	Approvals int      `json:"approvals"` // how many people: 0 means 1, and the most is 10
	Emails    []string `json:"emails,omitzero"`
	Groups    []string `json:"groups,omitzero"`
}

// CaveatType implements [macaroon.Caveat].
func (*Review) CaveatType() macaroon.CaveatType { return reviewType }

// Name implements [macaroon.Caveat].
func (*Review) Name() string { return "tp.Review" }

// Prohibits implements [macaroon.Caveat].
func (*Review) Prohibits(macaroon.Access) error {
	return notCarriedOut("needs a review by other people")
}

// Vouched is an attestation in a discharge: it says who asked, and the IDs of those who approved. A
// first party sees it only if its verifier has the third party's key.
//
// It does not say which ticket it is about. The token's holder may have added a ticket of their own
// for the same third party.
type Vouched struct {
	ID         string   `json:"id"`
	Email      string   `json:"email,omitzero"`
	ApprovedBy []string `json:"approved_by,omitzero"`
}

// CaveatType implements [macaroon.Caveat].
func (*Vouched) CaveatType() macaroon.CaveatType { return vouchedType }

// Name implements [macaroon.Caveat].
func (*Vouched) Name() string { return "tp.Vouched" }

// Prohibits implements [macaroon.Caveat]. An attestation is not a condition, so it
// allows nothing where it is checked as one.
func (*Vouched) Prohibits(macaroon.Access) error {
	return fmt.Errorf("%w: an attestation is out of place", macaroon.ErrBadCaveat)
}

// IsAttestation implements [macaroon.Attestation].
func (*Vouched) IsAttestation() bool { return true }
