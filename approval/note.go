package approval

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/web/seal"
)

const (
	noteVersion = 1
	notePurpose = "tp approval note"
)

// A note is what the page keeps with a flow. It is in users' stores, so a change
// needs a new version, and the old ones must still be read. It is sealed, since a
// dump would otherwise hold the page's link.
type note struct {
	Version int `json:"version"`
	// Visitor asked for the review or, where there is none, made the decision.
	Visitor party `json:"visitor"`
	// RememberFrom is the time of an approval that the client is remembered for.
	RememberFrom  time.Time `json:"remember_from,omitzero"`
	RememberScope string    `json:"remember_scope,omitzero"` // the page's, at that time

	FlowID      string    `json:"flow_id,omitzero"`
	Link        string    `json:"link,omitzero"`
	Description string    `json:"description,omitzero"`
	Reason      string    `json:"reason,omitzero"`
	Validity    string    `json:"validity,omitzero"` // of the discharge, in words
	Deadline    time.Time `json:"deadline,omitzero"`
	Notified    bool      `json:"notified,omitzero"`
	Votes       []vote    `json:"votes,omitzero"`
	DeniedBy    *party    `json:"denied_by,omitzero"`
	// NotifyingUntil is set while the first notice is on its way.
	NotifyingUntil time.Time `json:"notifying_until,omitzero"`
	// Marks has a random text for each change, by which a writer whose answer was
	// lost knows its own.
	Marks []string `json:"marks,omitzero"`
}

// A party is a visitor as a note or a cookie keeps them.
type party struct {
	ID     string         `json:"id"`
	Name   string         `json:"name,omitzero"`
	Person caveats.Person `json:"person"`
}

// A vote is an approval, and the indexes of the ticket's reviews that it counts for.
type vote struct {
	By      party `json:"by"`
	Reviews []int `json:"reviews"`
}

func partyOf(v *Visitor) party {
	return party{v.ID, v.Name, *cmp.Or(caveats.PersonOf(v.Access), &caveats.Person{ID: v.ID})}
}

// withoutGroups is for those whose groups will not be needed again.
func (p party) withoutGroups() party {
	p.Person.Groups = nil
	return p
}

func (p party) visitor() *Visitor { return &Visitor{ID: p.ID, Name: p.Name, Access: &p.Person} }

// is reports whether two accounts are one person's, by ID or by address.
func (p party) is(other party) bool {
	return p.ID == other.ID || (&caveats.User{Emails: []string{p.Person.Email}}).Prohibits(&other.Person) == nil
}

// label names a person to others. People choose their names, so the address follows,
// or else the ID.
func (p party) label() string {
	known := cmp.Or(p.Person.Email, p.ID)
	name := cmp.Or(safetext.Clean(p.Name), known)
	if name != known && !strings.HasSuffix(name, " ("+known+")") {
		name += " (" + known + ")"
	}
	return safetext.Clean(name)
}

func (n *note) hasVoted(p party) bool {
	return slices.ContainsFunc(n.Votes, func(v vote) bool { return v.By.is(p) })
}

func (n *note) approvers(name func(party) string) (names []string) {
	for _, v := range n.Votes {
		names = append(names, name(v.By))
	}
	return names
}

func idOf(p party) string { return p.ID }

// box seals under the third party's keys, so that every replica can open.
func (p *Page) box(purpose string) (*seal.Box, error) {
	keys := [][]byte{p.TP.Key}
	for _, key := range p.TP.OldKeys {
		keys = append(keys, key)
	}
	return seal.New(purpose, keys...)
}

func (p *Page) sealNote(n note) ([]byte, error) {
	box, err := p.box(notePurpose)
	if err != nil {
		return nil, err
	}
	n.Version = noteVersion
	text, err := box.Seal(n)
	return []byte(text), err
}

// openNote returns nil for a flow that has none.
func (p *Page) openNote(sealed []byte) (*note, error) {
	if len(sealed) == 0 {
		return nil, nil
	}
	var n note
	box, err := p.box(notePurpose)
	if err == nil {
		err = box.Open(string(sealed), &n)
	}
	if err == nil && n.Version != noteVersion {
		err = fmt.Errorf("it has version %d, and this release reads version %d", n.Version, noteVersion)
	}
	if err != nil {
		return nil, fmt.Errorf("the flow's note: %w", err)
	}
	return &n, nil
}
