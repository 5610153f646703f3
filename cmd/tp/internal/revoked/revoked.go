// Package revoked reads the file that lists revoked tokens and discharges.
package revoked

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/cmd/tp/internal/watched"
	"github.com/macfly-go/tp/internal/textfile"
)

const maxAge = 250 * time.Millisecond

// A List is a file with one ID on each line. It follows the file as that changes.
type List struct{ file watched.File[map[string]bool] }

var _ tp.Revocations = (*List)(nil)

// Open returns the list at path, if that can be read now. No error of a List has the
// path or a line's text, in case a token was put there.
func Open(path string) (*List, error) {
	l := &List{watched.File[map[string]bool]{Path: path, Parse: Parse, MaxAge: maxAge}}
	if _, err := l.Revoked(context.Background(), ""); err != nil {
		return nil, err
	}
	return l, nil
}

// Revoked implements [tp.Revocations]. It fails while the file cannot be read, or
// has a line that is no ID.
func (l *List) Revoked(_ context.Context, id string) (bool, error) {
	ids, err := l.file.Get()
	return ids[id], err
}

const uuid = `[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}`

var (
	// An ID may have come from tp inspect with its label, or with JSON's punctuation.
	idLine = regexp.MustCompile("^(?:\"?id\"?:? +)?[\"'`]?(" + uuid + ")[\"'`]?,?$")
	// An ID that is appended to a file with no last line ending joins its last line.
	gluedID = regexp.MustCompile(`[\pL\pN.!?)]` + uuid + `$`)
)

// Parse returns a file's IDs, in lower case. It drops blank lines, and comments from #.
func Parse(data []byte) (map[string]bool, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	ids := map[string]bool{}
	for i, line := range textfile.Lines(text) {
		line, comment, _ := strings.Cut(strings.ToLower(line), "#")
		if gluedID.MatchString(comment) {
			return nil, fmt.Errorf("line %d: an ID runs on from a comment; give it a line of its own", i+1)
		}
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		found := idLine.FindStringSubmatch(line)
		if found == nil {
			return nil, fmt.Errorf("line %d: want one ID as tp inspect shows it, and then nothing but a # comment", i+1)
		}
		ids[found[1]] = true
	}
	return ids, nil
}
