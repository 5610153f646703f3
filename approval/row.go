package approval

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/macfly-go/tp/approval/internal/inbox"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/safetext"
)

// A row has room for so many bytes. The review's own page shows the rest.
const (
	maxRowName = 60
	maxRowText = 160
)

// A rowView is one review in a list.
type rowView struct {
	ID, Link                 string
	Requester, What, Service string
	Span, Validity           string
	Status, Class            string
	Detail, By               string
}

func rowViewOf(row inbox.Row) rowView {
	n, terms := &row.Note, row.Terms()
	view := rowView{
		ID: "review-" + Code(n.Link), Link: n.Link, Requester: shortLabel(n.Visitor), Class: string(row.Outcome),
		Status: outcomeWords[row.Outcome], Span: spanOf(terms, n),
	}
	if action := printableAction(terms.Action); action != nil {
		view.What, view.Service = action.Summary, cmp.Or(safetext.Shorten(action.Service, maxRowName), "an unnamed service")
	} else {
		view.What, view.Validity = "Access", validity(n)
		if why := safetext.Clean(cmp.Or(purposeOf(row.Caveats), n.Reason)); why != "" {
			view.What = "Access: " + safetext.Quoted(safetext.Shorten(why, maxRowText/2))
		}
	}
	view.What = safetext.Shorten(view.What, maxRowText)
	if row.Outcome == "" {
		view.Status = coarsely(time.Until(n.Deadline)) + " left"
		if len(n.Votes) > 0 {
			view.Detail = fmt.Sprint(count(len(n.Votes), "approval"), " so far; needs at least ", terms.Missing(n.Votes), " more")
		}
		return view
	}
	switch view.Detail = endedAgo(row.Item); row.Outcome {
	case inbox.Approved:
		view.By = approversOf(n)
	case inbox.Denied:
		view.By = shortLabel(*n.DeniedBy)
	case inbox.PresumedLapsed, inbox.Unknown:
		view.Detail += ", with no answer on record"
	}
	return view
}

func endedAgo(it inbox.Item) string {
	ago := coarsely(time.Since(it.Ended)) + " ago"
	if it.Discovered {
		return "at least " + ago
	}
	return ago
}

func approversOf(n *review.Note) string {
	return safetext.Shorten(cmp.Or(strings.Join(n.Approvers(shortLabel), ", "), "the application"), maxRowText)
}

var outcomeWords = map[inbox.Outcome]string{
	inbox.Approved: "Approved", inbox.Denied: "Denied", inbox.Withdrawn: "Withdrawn",
	inbox.Lapsed: "Lapsed", inbox.PresumedLapsed: "Time ran out", inbox.Unknown: "Ended",
}

// shortLabel shortens the name first, so that a long one cannot push the address out.
func shortLabel(p review.Party) string {
	p.Name = safetext.Shorten(p.Name, maxRowName)
	return safetext.Shorten(p.Label(), maxRowText)
}

// coarsely gives a duration in one unit, rounded down.
func coarsely(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d >= 2*day:
		return count(int(d/day), "day")
	case d >= 2*time.Hour:
		return count(int(d/time.Hour), "hour")
	case d >= time.Minute:
		return count(int(d/time.Minute), "minute")
	}
	return count(int(max(d, 0)/time.Second), "second")
}
