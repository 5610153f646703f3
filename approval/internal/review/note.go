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
	// RememberFrom is the time of an approval that the client is remembered for.
	RememberFrom  time.Time `json:"remember_from,omitzero"`
	RememberScope string    `json:"remember_scope,omitzero"` // the page's, at that time

	FlowID      string    `json:"flow_id,omitzero"`
	Link        string    `json:"link,omitzero"`
	Description string    `json:"description,omitzero"`
	Reason      string    `json:"reason,omitzero"`   // the requester's or, until somebody acts, the client's
	Validity    string    `json:"validity,omitzero"` // in words, where there is no Grant
	Deadline    time.Time `json:"deadline,omitzero"`
	Notified    bool      `json:"notified,omitzero"`
	Votes       []Vote    `json:"votes,omitzero"`
	DeniedBy    *Party    `json:"denied_by,omitzero"`
	// NotifyingUntil is set while the first notice is on its way.
	NotifyingUntil time.Time `json:"notifying_until,omitzero"`
	// Marks has a random text for each change, by which a writer whose answer was
	// lost knows its own.
	WriteIDs []string `json:"marks,omitzero"`

	// Version 2 adds these, and the note that has only the client's Reason.
	Grant        *Grant `json:"grant,omitzero"`
	DenialReason string `json:"denial_reason,omitzero"`
}

// LatestVersion is the highest that this release reads.
const LatestVersion = 2

// MinVersion returns the version to store the note under. A replica that reads only
// version 1 must refuse what it would misread, and can go on with the rest.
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

// A Vote is an approval, and the indexes of the ticket's reviews that it counts for.
type Vote struct {
	By      Party `json:"by"`
	Reviews []int `json:"reviews"`
}

// A Party is a visitor or a Requester, as a note or a cookie keeps them.
type Party struct {
	ID     string         `json:"id"`
	Name   string         `json:"name,omitzero"`
	Person caveats.Person `json:"person"`
}

// PartyOf returns who a ticket says is asking.
func PartyOf(r *caveats.Requester) Party {
	return Party{r.ID, r.Label, caveats.Person{ID: r.ID, Email: r.Email, Groups: r.Groups}}
}

// withoutGroups is for those whose groups will not be needed again.
func (p Party) withoutGroups() Party {
	p.Person.Groups = nil
	return p
}

// has takes an ID that is an address for that address, as a Requester's may be.
func (p Party) has(email string) bool { return address.In([]string{p.Person.Email, p.ID}, email) }

// hasAddress also counts an ID that looks like an address.
func (p Party) hasAddress() bool { return p.Person.Email != "" || strings.Contains(p.ID, "@") }

// is reports whether two accounts are one person's, by ID or by address.
func (p Party) is(other Party) bool {
	return p.ID == other.ID || p.has(other.Person.Email) || other.has(p.Person.Email)
}

// Identifier returns the ID.
func (p Party) Identifier() string { return p.ID }

// Label names a person to others. People choose their names, so the address follows,
// or else the ID.
func (p Party) Label() string {
	known := cmp.Or(p.Person.Email, p.ID)
	name := cmp.Or(safetext.Clean(p.Name), known)
	if name != known && !strings.HasSuffix(name, " ("+known+")") {
		name += " (" + known + ")"
	}
	return safetext.Clean(name)
}
