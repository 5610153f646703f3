package review

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/address"
	"github.com/macfly-go/tp/internal/safetext"
)

// A Note is what the page keeps with a flow. It is in users' stores, so a change
// needs a new version, and the old ones must still be read.
type Note struct {
	Version int `json:"version"`
	// Visitor asked for the review or, where there is none, made the decision.
	Visitor Party `json:"visitor"`
	// RememberFrom is the time of the approval, if the client is to be remembered.
	RememberFrom  time.Time `json:"remember_from,omitzero"`
	RememberScope string    `json:"remember_scope,omitzero"` // Page.RememberScope at that time

	FlowID      string    `json:"flow_id,omitzero"`
	Link        string    `json:"link,omitzero"`
	Description string    `json:"description,omitzero"`
	Reason      string    `json:"reason,omitzero"`   // the requester's or, until somebody acts, the client's
	Validity    string    `json:"validity,omitzero"` // in words; version 1 has this instead of Grant
	Deadline    time.Time `json:"deadline,omitzero"`
	Notified    bool      `json:"notified,omitzero"`
	Votes       []Vote    `json:"votes,omitzero"`
	DeniedBy    *Party    `json:"denied_by,omitzero"`
	// NotifyingUntil is set while the first notice is being sent.
	NotifyingUntil time.Time `json:"notifying_until,omitzero"`
	// WriteIDs has a random ID for each write. If a store's answer is lost, the writer looks for its
	// ID here to learn whether the write succeeded.
	WriteIDs []string `json:"marks,omitzero"`

	// Version 2 adds these fields, and notes that hold only the client's Reason.
	Grant        *Grant `json:"grant,omitzero"`
	DenialReason string `json:"denial_reason,omitzero"`
}

// LatestVersion is the highest that this release reads.
const LatestVersion = 2

// MinVersion returns the lowest version that can hold the note. During an upgrade, older replicas can
// then work on every note that they understand.
func (n *Note) MinVersion() int {
	if n.Grant != nil || n.DenialReason != "" || !n.Asked() && n.Reason != "" {
		return 2
	}
	return 1
}

// Asked reports whether a review has begun. The note may be nil.
func (n *Note) Asked() bool { return n != nil && !n.Deadline.IsZero() }

// HasVoted reports whether the person has approved, from any account.
func (n *Note) HasVoted(p Party) bool {
	return slices.ContainsFunc(n.Votes, func(v Vote) bool { return v.By.is(p) })
}

// Approvers names those who have approved, in order.
func (n *Note) Approvers(name func(Party) string) (names []string) {
	for _, v := range n.Votes {
		names = append(names, name(v.By))
	}
	return names
}

// A Vote is one person's approval, with the indexes of the ticket's reviews that it counts for.
type Vote struct {
	By      Party `json:"by"`
	Reviews []int `json:"reviews"`
}

// A Party is a visitor or a ticket's Requester, in the form that notes and cookies store.
type Party struct {
	ID     string         `json:"id"`
	Name   string         `json:"name,omitzero"`
	Person caveats.Person `json:"person"`
}

// PartyOf returns who a ticket says is asking.
func PartyOf(r *caveats.Requester) Party {
	return Party{r.ID, r.Label, caveats.Person{ID: r.ID, Email: r.Email, Groups: r.Groups}}
}

// withoutGroups saves space in a note, for people whose groups will not be checked again.
func (p Party) withoutGroups() Party {
	p.Person.Groups = nil
	return p
}

// has reports whether this is the party's address. A Requester's ID may be an address too.
func (p Party) has(email string) bool { return address.In([]string{p.Person.Email, p.ID}, email) }

// hasAddress also counts an ID that looks like an address.
func (p Party) hasAddress() bool { return p.Person.Email != "" || strings.Contains(p.ID, "@") }

// is reports whether two accounts are one person's, by ID or by address.
func (p Party) is(other Party) bool {
	return p.ID == other.ID || p.has(other.Person.Email) || other.has(p.Person.Email)
}

// Identifier returns the ID.
func (p Party) Identifier() string { return p.ID }

// Label names a person to others. A name is easy to fake, so the address or the ID follows it.
func (p Party) Label() string {
	known := cmp.Or(p.Person.Email, p.ID)
	name := cmp.Or(safetext.Clean(p.Name), known)
	if name != known && !strings.HasSuffix(name, " ("+known+")") {
		name += " (" + known + ")"
	}
	return safetext.Clean(name)
}
