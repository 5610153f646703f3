package passkey

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/address"
)

const maxAddress = 254

var errNotAddress = errors.New("it does not begin with a plain address, such as reviewer@example.com, or with # for a comment")

// A Member is one line of a roster: ADDRESS KEY [GROUP,GROUP] [# comment].
// A person with several keys has several lines.
type Member struct {
	// Email is an address, whose ASCII letters match in either case.
	// Key is the word that the enrolment page gave.
	Email, Key string

	// Groups count where the Provider signs people in.
	Groups []string
}

// A line is a Member that has been checked, with its words in lower case.
type line struct {
	Member
	key key
}

func newLine(m Member) (line, error) {
	if !isAddress(m.Email) {
		return line{}, errNotAddress
	}
	k, err := parseKey(m.Key)
	return line{Member{address.Lower(m.Email), address.Lower(m.Key), m.Groups}, k}, err
}

func isAddress(text string) bool { return len(text) <= maxAddress && address.Bare(text) }

func isLegible(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r == unicode.ReplacementChar || !unicode.IsPrint(r) })
}

// id names the line in cookies, so it is part of their format. It leaves out the
// groups, which are read again each time.
func (l line) id() string {
	sum := sha256.Sum256([]byte(l.Email + " " + l.Key))
	return fmt.Sprintf("%x", sum[:16])
}

// A roster is the lines that count.
type roster []line

func newRoster(members []Member) (counted roster) {
	var all roster
	for _, m := range members {
		if l, err := newLine(m); err == nil {
			all = append(all, l)
		}
	}
	conflicts := all.conflicts()
	for i, l := range all {
		if _, shared := conflicts[i]; !shared {
			counted = append(counted, l)
		}
	}
	return counted
}

// conflicts finds the lines that share a key with a line of another address, and maps the
// index of each to the other's. It compares public keys, since a credential's ID is not signed.
func (r roster) conflicts() map[int]int {
	first, other := map[string]int{}, map[int]int{}
	for i, l := range r {
		if f, seen := first[string(l.key.public)]; !seen {
			first[string(l.key.public)] = i
		} else if r[f].Email != l.Email {
			other[f] = i
		}
	}
	conflicts := map[int]int{}
	for i, l := range r {
		f := first[string(l.key.public)]
		if o, shared := other[f]; shared && r[f].Email == l.Email {
			conflicts[i] = o
		} else if shared {
			conflicts[i] = f
		}
	}
	return conflicts
}

// An index is a roster made ready for look-ups. It is never changed.
type index struct {
	source []Member // a copy of what it was made from
	lines  roster
	emails map[string]string   // by a line's id
	groups map[string][]string // by address, from all of its lines
}

func newIndex(members []Member) *index {
	x := &index{source: slices.Clone(members), emails: map[string]string{}, groups: map[string][]string{}}
	for i, m := range x.source {
		x.source[i].Groups = slices.Clone(m.Groups)
	}
	x.lines = newRoster(x.source)
	for _, l := range x.lines {
		x.emails[l.id()] = l.Email
		x.groups[l.Email] = append(x.groups[l.Email], l.Groups...)
	}
	return x
}

// isOf compares every member, since Config.Members may return one slice and edit it in place.
func (x *index) isOf(members []Member) bool {
	if x == nil || len(x.source) != len(members) {
		return false
	}
	for i := range members {
		if a, b := &x.source[i], &members[i]; a.Email != b.Email || a.Key != b.Key || !slices.Equal(a.Groups, b.Groups) {
			return false
		}
	}
	return true
}

// person returns whose line has the ID, or nil.
func (x *index) person(lineID string) *caveats.Person {
	email, ok := x.emails[lineID]
	if !ok {
		return nil
	}
	return &caveats.Person{ID: email, Email: email, Groups: slices.Compact(slices.Sorted(slices.Values(x.groups[email])))}
}
