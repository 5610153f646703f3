package approval

import (
	"cmp"
	"fmt"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/web/seal"
)

const notePurpose = "tp approval note"

func partyOf(v *Visitor) review.Party {
	return review.Party{ID: v.ID, Name: v.Name, Person: *cmp.Or(caveats.PersonOf(v.Access), &caveats.Person{ID: v.ID})}
}

func visitorOf(p review.Party) *Visitor { return &Visitor{ID: p.ID, Name: p.Name, Access: &p.Person} }

// keys returns the third party's key and then its old ones, which every replica has.
func (p *Page) keys() [][]byte {
	keys := [][]byte{p.TP.Key}
	for _, key := range p.TP.OldKeys {
		keys = append(keys, key)
	}
	return keys
}

func (p *Page) box(purpose string) (*seal.Box, error) { return seal.New(purpose, p.keys()...) }

// sealNote encrypts the note, because it holds the page's secret link.
func (p *Page) sealNote(n review.Note) ([]byte, error) {
	box, err := p.box(notePurpose)
	if err != nil {
		return nil, err
	}
	n.Version = n.MinVersion()
	text, err := box.Seal(n)
	return []byte(text), err
}

// openNote returns nil for a flow that has none.
func (p *Page) openNote(sealed []byte) (*review.Note, error) {
	if len(sealed) == 0 {
		return nil, nil
	}
	var n review.Note
	box, err := p.box(notePurpose)
	if err == nil {
		err = box.Open(string(sealed), &n)
	}
	if err == nil && (n.Version < 1 || n.Version > review.LatestVersion) {
		err = fmt.Errorf("it has version %d, and this release reads up to version %d", n.Version, review.LatestVersion)
	}
	if err != nil {
		return nil, fmt.Errorf("the flow's note: %w", err)
	}
	return &n, nil
}
