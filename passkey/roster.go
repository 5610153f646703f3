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

// id stands for the line in cookies, and so is part of their format. It leaves out the
// groups, which are read anew each time.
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
	rivals := all.rivals()
	for i, l := range all {
		if _, shared := rivals[i]; !shared {
			counted = append(counted, l)
		}
	}
	return counted
}

// rivals maps the index of each line whose key is under another address too, to that of
// such a line. It goes by the public key, since a credential's ID is not signed.
func (r roster) rivals() map[int]int {
	first, other := map[string]int{}, map[int]int{}
	for i, l := range r {
		if f, seen := first[string(l.key.public)]; !seen {
			first[string(l.key.public)] = i
		} else if r[f].Email != l.Email {
			other[f] = i
		}
	}
	rivals := map[int]int{}
	for i, l := range r {
		f := first[string(l.key.public)]
		if o, shared := other[f]; shared && r[f].Email == l.Email {
			rivals[i] = o
		} else if shared {
			rivals[i] = f
		}
	}
	return rivals
}

// person returns whose line has the ID, or nil.
func (r roster) person(lineID string) *caveats.Person {
	i := slices.IndexFunc(r, func(l line) bool { return l.id() == lineID })
	if i < 0 {
		return nil
	}
	person := &caveats.Person{ID: r[i].Email, Email: r[i].Email}
	for _, l := range r {
		if l.Email == person.Email {
			person.Groups = append(person.Groups, l.Groups...)
		}
	}
	slices.Sort(person.Groups)
	person.Groups = slices.Compact(person.Groups)
	return person
}
