package passkey

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/macfly-go/tp/internal/textfile"
)

const (
	maxRosterSize = 4 << 20 // some ten thousand lines
	maxNamedLines = 100
	maxWrapped    = 100 // words that a key may have been broken into
)

var (
	errIllegible  = errors.New("it has characters that cannot be read; save the whole file as UTF-8")
	errNoKey      = errors.New("the address has no key after it; if the line was wrapped, join it again")
	errNoAddress  = errors.New("the key has no address before it; if the line was wrapped, join it again")
	errKeyWrapped = errors.New("the key was wrapped or has a space in it; join it into one word")
	errGroups     = errors.New("after the key come only groups with commas between and no quotes or brackets, or a space and a # comment")
	errOddBreak   = errors.New("it has a line break that only some editors show; type that break again")

	// Any guess at what other marks mean might put somebody in a group by mistake.
	groupName = regexp.MustCompile(`^[\pL\pM\pN_\-./:@=+&]*$`)
)

// ReadRoster reads a [Member] from each line, and skips blank lines and comments.
// The text may be UTF-8, UTF-16 or UTF-32 with lines that end in LF, CRLF or CR, up to
// 4 MiB. Addresses come back in lower case. A group has letters, digits and _-./:@=+&.
//
// If some lines are bad, it returns the other members and an error. That joins one
// error for each of the first hundred, with its number and the cause but not its text.
// A key under two addresses is bad in both lines.
func ReadRoster(r io.Reader) ([]Member, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxRosterSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxRosterSize {
		return nil, fmt.Errorf("the roster is over the limit of %d MiB", maxRosterSize>>20)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	var (
		rows    = splitRows(text)
		lines   roster
		numbers []int // of lines
		invalid = map[int]error{}
	)
	for i := 0; i < len(rows); i++ {
		words, number := splitWords(rows[i]), i+1
		if strings.Contains(rows[i], "\n") {
			invalid[number] = errOddBreak
			continue
		}
		if len(words) == 0 {
			continue
		}
		l, err := parseLine(words)
		if errors.Is(err, errKeyShort) {
			if more, wrapped := restOfKey(words[1:], rows[i+1:]); wrapped {
				i, err = i+more, errKeyWrapped
			}
		}
		if err != nil {
			invalid[number] = err
		} else {
			lines, numbers = append(lines, l), append(numbers, number)
		}
	}
	var members []Member
	conflicts := lines.conflicts()
	for i, l := range lines {
		if other, shared := conflicts[i]; shared {
			invalid[numbers[i]] = fmt.Errorf("line %d has the same key under another address, so it counts for neither", numbers[other])
		} else {
			members = append(members, l.Member)
		}
	}
	return members, joinErrors(invalid)
}

// splitRows splits text at LF or, if it has none, at CR. Any other line break stays in its
// row as an LF, and makes the row invalid. Some editors hide such a break, so the text
// after it could look commented out when it is not.
func splitRows(text string) []string {
	ending := "\n"
	if !strings.Contains(text, ending) {
		ending = "\r"
	}
	rows := strings.Split(text, ending)
	for i, row := range rows {
		rows[i] = strings.TrimSpace(strings.Join(textfile.Lines(row), "\n"))
	}
	return rows
}

// splitWords leaves out a comment, and the backquotes that mark code in a chat.
func splitWords(row string) []string {
	row, _, _ = strings.Cut(" "+strings.Trim(row, "` "), " #")
	return strings.Fields(strings.ReplaceAll(row, "`", " "))
}

func parseLine(words []string) (line, error) {
	switch {
	case !isLegible(strings.Join(words, "")):
		return line{}, errIllegible
	case !isAddress(words[0]) && strings.HasPrefix(words[0], keyPrefix):
		return line{}, errNoAddress
	case isAddress(words[0]) && len(words) == 1:
		return line{}, errNoKey
	case len(words) == 1:
		return line{}, errNotAddress
	}
	l, err := newLine(Member{Email: words[0], Key: words[1]})
	if err != nil {
		return line{}, err
	}
	for group := range strings.SplitSeq(strings.Join(words[2:], " "), ",") {
		if group = strings.TrimSpace(group); !groupName.MatchString(group) || strings.Contains(group, "//") || strings.HasPrefix(group, keyPrefix) {
			return line{}, errGroups
		} else if group != "" {
			l.Groups = append(l.Groups, group)
		}
	}
	return l, nil
}

// restOfKey reports whether a key that is too short goes on in the next words, and how
// many of the following rows that takes.
func restOfKey(words, rows []string) (taken int, found bool) {
	var text string
	for range maxWrapped {
		if len(words) == 0 && taken < len(rows) {
			words, taken = splitWords(rows[taken]), taken+1
		}
		if len(words) > 0 {
			text, words = text+words[0], words[1:]
			if _, err := parseKey(text); !errors.Is(err, errKeyShort) || strings.Contains(text, "@") {
				return taken, err == nil
			}
		}
	}
	return 0, false
}

func joinErrors(invalid map[int]error) error {
	var errs []error
	for _, number := range slices.Sorted(maps.Keys(invalid)) {
		if len(errs) == maxNamedLines {
			return errors.Join(append(errs, fmt.Errorf("%d more lines are bad", len(invalid)-maxNamedLines))...)
		}
		errs = append(errs, fmt.Errorf("line %d: %w", number, invalid[number]))
	}
	return errors.Join(errs...)
}
