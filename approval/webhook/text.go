package webhook

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf16"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/safetext"
)

// Lengths are in UTF-16 units, which is how Discord counts.
const (
	maxText   = 2000 // Discord refuses a longer message, and other chats may split one inside a quotation
	maxWords  = 250  // of one quoted text
	maxName   = 60
	maxPerson = maxName + 260 // a name and the longest valid address
	maxNamed  = 5             // how many approvers are named
)

// text says what has changed, in one line that ends with the link. A sentence is left out
// if its last value is empty, or if there is no room for it. Who asks for what comes
// first, so it always fits.
func text(r approval.Request) string {
	var parts []string
	room := maxText - length(r.URL)
	add := func(format string, values ...any) {
		sentence := fmt.Sprintf(format, values...)
		if size := length(sentence) + len(" "); values[len(values)-1] != "" && size <= room {
			parts, room = append(parts, sentence), room-size
		}
	}
	shown := r.Review
	switch r.State {
	case approval.Approved:
		add("Approved: the request of %s.", person(shown.Requester))
	case approval.Denied:
		add("Denied: the request of %s.", person(shown.Requester))
	case approval.Withdrawn:
		add("Withdrawn: the request of %s.", person(shown.Requester))
	default:
		add("Waiting for approval: a request of %s.", person(shown.Requester))
	}
	switch {
	case r.Span != "":
		add("To run ANY NUMBER of requests like %s on %s, for %s.", words(r.Summary), words(r.Service), r.Span)
	case r.Summary != "":
		add("To run once on %s: %s.", words(r.Service), words(r.Summary))
	default:
		add("Access for %s.", shown.Validity)
	}
	if r.State == approval.Waiting {
		add("Purpose: %s.", words(r.Purpose))
	}
	add("Reason: %s.", words(r.Reason))
	add("Approved by %s.", people(shown.ApprovedBy))
	add("Denied by %s.", person(shown.DeniedBy))
	add("Why not: %s.", words(shown.DenialReason))
	if r.State == approval.Waiting {
		add("Needs %s.", words(shown.Needs))
		add("Answer by %s:", r.Deadline.UTC().Format("2 Jan 15:04 MST"))
	}
	return strings.Join(append(parts, r.URL), " ")
}

func words(typed string) string { return quote(shorten(typed, maxWords)) }

// person shortens the name in a label, and never the address that follows it.
func person(label string) string {
	if i := strings.LastIndex(label, " ("); i >= 0 {
		label = shorten(label[:i], maxName) + label[i:]
	}
	return quote(shorten(label, maxPerson))
}

func people(labels []string) string {
	var named []string
	if others := len(labels) - maxNamed; others > 0 {
		named, labels = append(named, fmt.Sprint(others, " more")), labels[others:]
	}
	for _, label := range labels {
		named = append(named, person(label))
	}
	return strings.Join(named, ", ")
}

func length(s string) int { return len(utf16.Encode([]rune(s))) }

func shorten(s string, units int) string {
	s = oneLine(s)
	for i, r := range s {
		if units -= utf16.RuneLen(r); units < 0 {
			return s[:i] + "…"
		}
	}
	return s
}

func oneLine(s string) string { return strings.Join(strings.Fields(safetext.Clean(s)), " ") }

var lookAlikes = map[rune]rune{
	'`': 'ˋ', '\\': '＼', '<': '‹', '>': '›', '&': '＆', '@': '＠', '[': '［', ']': '］', '.': '․', '。': '․', ':': '꞉',
	'*': '∗', '_': '＿', '~': '∼', '{': '｛',
}

// quote returns what a user typed as a span of code, on one line. In Mattermost and Discord
// nothing in such a span is a mention or a link. Slack acts on <...> and finds URLs even
// there, and Teams has no such spans, so markup is also replaced by characters that look alike.
func quote(typed string) string {
	runes := []rune(oneLine(typed))
	if len(runes) == 0 {
		return ""
	}
	for i, r := range runes {
		between := func(is func(rune) bool) bool { return i > 0 && i+1 < len(runes) && is(runes[i-1]) && is(runes[i+1]) }
		// As in "one. Two", "v1.2", "10:30" and "a_b", which are no links and no emphasis.
		plain := strings.ContainsRune(".。:", r) && (i+1 == len(runes) || runes[i+1] == ' ' || between(unicode.IsDigit)) ||
			r == '_' && between(unicode.IsLetter)
		if other, ok := lookAlikes[r]; ok && !plain {
			runes[i] = other
		}
	}
	return "`" + string(runes) + "`"
}
