// Package revoked reads the file that lists revoked tokens and discharges.
package revoked

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/cmd/tp/internal/watched"
	"github.com/macfly-go/tp/internal/textfile"
)

const (
	maxAge   = 250 * time.Millisecond
	maxStale = 2 * time.Second

	// An ID stays revoked for this long after it has left the file, because a file that
	// is being rewritten is empty or incomplete for a moment.
	removalDelay = time.Minute

	idLength = 36
)

// A List is a file with one ID on each line. It follows the file as that changes.
type List struct {
	file   watched.File[state]
	opened time.Time
	latest state // the last that parsed; only update uses it
}

var _ tp.Revocations = (*List)(nil)

type state struct {
	listed  map[uuid.UUID]bool
	removed map[uuid.UUID]time.Duration // until when each stays revoked, since the list was opened
}

// Open returns the list at path, if that can be read now. No error of a List has the
// path or a line's text, in case a token was put there.
func Open(path string) (*List, error) {
	l := &List{opened: time.Now()}
	l.file = watched.File[state]{Path: path, Parse: l.update, MaxAge: maxAge, MaxStale: maxStale}
	if _, err := l.file.Get(); err != nil {
		return nil, err
	}
	return l, nil
}

// Revoked implements [tp.Revocations]. It fails while the file cannot be read, or
// has a line that is no ID.
func (l *List) Revoked(_ context.Context, text string) (bool, error) {
	s, err := l.file.Get()
	id, ok := parseID(text)
	return ok && (s.listed[id] || time.Since(l.opened) < s.removed[id]), err
}

func (l *List) update(content []byte) (state, error) {
	listed, err := Parse(content)
	if err != nil {
		return state{}, err
	}
	now, removed := time.Since(l.opened), map[uuid.UUID]time.Duration{}
	for id, until := range l.latest.removed {
		if until > now && !listed[id] {
			removed[id] = until
		}
	}
	for id := range l.latest.listed {
		if !listed[id] {
			removed[id] = now + removalDelay
		}
	}
	l.latest = state{listed, removed}
	return l.latest, nil
}

const idPattern = `[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}`

var (
	// An ID may have come from tp inspect with its label, or with JSON's punctuation.
	decoratedID = regexp.MustCompile("^(?:\"?id\"?:? +)?[\"'`]?(" + idPattern + ")[\"'`]?,?$")
	// An ID that is appended to a file with no last line ending joins its last line.
	gluedID = regexp.MustCompile(`[\pL\pN.!?)]` + idPattern + `$`)
)

// Parse returns a file's IDs. It drops blank lines, and comments from #.
func Parse(data []byte) (map[uuid.UUID]bool, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	ids := make(map[uuid.UUID]bool, len(text)/idLength)
	for i, line := range textfile.Lines(text) {
		line, comment, _ := strings.Cut(line, "#")
		// The patterns are slow, so the usual line must reach neither.
		if _, ok := parseID(comment[max(0, len(comment)-idLength):]); ok && gluedID.MatchString(strings.ToLower(comment)) {
			return nil, fmt.Errorf("line %d: an ID runs on from a comment; give it a line of its own", i+1)
		}
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		id, ok := parseID(line)
		if !ok {
			found := decoratedID.FindStringSubmatch(strings.ToLower(line))
			if found == nil {
				return nil, fmt.Errorf("line %d: want one ID as tp inspect shows it, and then nothing but a # comment", i+1)
			}
			id, _ = parseID(found[1])
		}
		ids[id] = true
	}
	return ids, nil
}

// parseID takes only the form with hyphens, in either case.
func parseID(text string) (uuid.UUID, bool) {
	if len(text) != idLength {
		return uuid.Nil, false
	}
	id, err := uuid.Parse(text)
	return id, err == nil
}
