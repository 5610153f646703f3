package approval

import (
	"cmp"
	"net/http"
	"strings"
	"time"
	"unicode"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/policy"
	"github.com/macfly-go/tp/internal/safetext"
)

// maxSummary keeps a description short. The page shows the whole Action beside it.
const maxSummary = 300

// Describe is a function for Page.Describe. It gives the request's ticket in plain English, a line for
// each caveat, with other people's words in quotes. It leaves out the detail of a [caveats.Action],
// and shortens a long summary.
func Describe(r *http.Request, _ *Visitor) (string, error) {
	all, err := tp.CaveatsFromRequest(r)
	if err != nil {
		return "", err
	}
	return describe(all, true, nil), nil
}

// describe gives a line for each caveat but those to omit. The heading is for a ticket that
// has no Action to say what is asked.
func describe(all []macaroon.Caveat, heading bool, omit func(macaroon.Caveat) bool) string {
	var lines []string
	terms := review.TermsOf(all)
	if heading && terms.Action == nil {
		lines = append(lines, "Give an application access.")
	}
	for _, caveat := range all {
		if line := describeCaveat(caveat, terms); line != "" && (omit == nil || !omit(caveat)) {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, "\n")
}

// shortDescription swaps [Describe]'s text for a shorter form of it, for a page that shows
// some caveats in places of their own. Text that the application wrote stays as it is.
func shortDescription(description string, all []macaroon.Caveat, heading bool, omit func(macaroon.Caveat) bool) string {
	return strings.Trim(strings.Replace(description, describe(all, true, nil), describe(all, heading, omit), 1), "\n")
}

func describeCaveat(caveat macaroon.Caveat, terms review.Terms) (line string) {
	switch c := caveat.(type) {
	case *caveats.User:
		line = "Only for " + anyOf(c.Emails, nil) + "."
	case *caveats.Group:
		line = "Only for " + anyOf(nil, c.Names) + "."
	case *caveats.Review:
		line = "Needs " + describeReview(c) + "."
	case *auth.MaxValidity:
		line = "For at most " + inWords(policy.Seconds(uint64(*c))) + "."
	case *macaroon.ValidityWindow:
		line = "Can be approved until " + time.Unix(c.NotAfter, 0).UTC().Format("2 Jan 2006, 15:04 UTC") + "."
	case *caveats.Purpose:
		if text := safetext.Clean(c.Text); text != "" {
			line = "Its stated purpose: " + safetext.Quoted(text)
		}
	case *caveats.Requester:
		line = "Asked for by " + safetext.Quoted(review.PartyOf(c).Label()) + "."
	case *caveats.Action:
		short := func(text string) string {
			return safetext.Quoted(safetext.Shorten(safetext.Reveal(text, ""), maxSummary))
		}
		line = "Run once on "
		if terms.Span != nil {
			line = "Run any number of these requests on "
		}
		line += short(c.Service) + ": " + short(c.Summary)
	case *caveats.Span:
		line = "Without asking again, for up to " + inWords(policy.Seconds(c.Seconds)) + " from the approval."
	case *caveats.Presence:
		if line = "Needs a fresh sign-in."; c.Passkey {
			line = "Needs a passkey."
		}
	default:
		line = "Has a further condition: " + caveat.Name() + "."
	}
	return safetext.Clean(line)
}

func describeReview(c *caveats.Review) string {
	return safetext.Clean(count(max(c.Approvals, 1), "approval") + " from " + anyOf(c.Emails, c.Groups))
}

// describeReviews says who must approve.
func describeReviews(t review.Terms) string {
	var all []string
	for _, c := range t.Reviews {
		all = append(all, describeReview(c))
	}
	return strings.Join(all, ", and ")
}

func anyOf(emails, groups []string) string {
	var choices []string
	for _, email := range emails {
		if strings.ContainsFunc(email, unicode.IsSpace) { // unquoted, it could look like part of our sentence
			email = safetext.Quoted(email)
		}
		choices = append(choices, email)
	}
	for _, group := range groups {
		choices = append(choices, "members of "+safetext.Quoted(group))
	}
	return cmp.Or(strings.Join(choices, " or "), "nobody")
}

func purposeOf(all []macaroon.Caveat) (purpose string) {
	for _, caveat := range all {
		if c, ok := caveat.(*caveats.Purpose); ok {
			purpose += safetext.Clean(c.Text) + "\n"
		}
	}
	return strings.TrimSpace(purpose)
}

// printableAction returns a copy with invisible characters spelled out, or nil for nil.
func printableAction(a *caveats.Action) *caveats.Action {
	if a == nil {
		return nil
	}
	return &caveats.Action{
		ID: a.ID, Service: safetext.Reveal(a.Service, ""), Summary: safetext.Reveal(a.Summary, ""), Detail: safetext.Reveal(a.Detail, "\n\t"),
	}
}
