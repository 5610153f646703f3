package approval_test

import (
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

var (
	writeFlags = &caveats.Action{ID: "1", Service: "https://db.example.test", Summary: "write /flags", Detail: "DETAIL"}
	tenMinutes = &caveats.Span{Seconds: 600}
)

func TestASpanGrantsTheTimeThatItShows(t *testing.T) {
	for _, c := range []struct {
		validFor, want time.Duration
		limits         []macaroon.Caveat
	}{
		{time.Hour, 10 * time.Minute, []macaroon.Caveat{new(auth.MaxValidity(600))}},
		{time.Hour, 10 * time.Minute, nil},
		{time.Hour, 2 * time.Minute, []macaroon.Caveat{new(auth.MaxValidity(120))}},
		{5 * time.Minute, 5 * time.Minute, []macaroon.Caveat{new(auth.MaxValidity(600))}},
	} {
		for _, decider := range []macaroon.Caveat{bySecurity, &caveats.User{Emails: bySecurity.Emails}} {
			inOffice(t, fmt.Sprint(c.want, " ", decider.Name()), func(o *office) {
				o.Caveats = approval.ValidFor(c.validFor)
				words := fmt.Sprint(c.want.Minutes(), " minutes")
				o.start(append(c.limits, job, writeFlags, tenMinutes, decider)...)
				time.Sleep(7 * time.Minute)
				w := o.get("security")
				o.expect(w, 200, "Approve any number of requests?", "<strong>any number</strong>", "<strong>"+words+"</strong>",
					"write /flags", "Only the first request", "DETAIL", ">Approve all for "+words+"<")
				Lacks(o, w.Body.String(), "once", "In full", "up to", "at most")
				o.expect(o.post("security", "approve"), 200, "Request approved")
				o.expectGrant(c.want)
				Has(o, o.logged.String(), `span="any number of requests for `+words+`"`)
				for _, notice := range o.notices.All() {
					Equal(o, "the notice's span", notice.Span, words)
					Has(o, notice.Description, "any number of these requests", "up to 10 minutes")
					Lacks(o, notice.Description, "once")
				}
				Equal(o, "notices", o.notices.Count() == 2, decider == bySecurity)
			})
		}
	}
	inOffice(t, "a single request has none", func(o *office) {
		o.start(job, dropOrders, bySecurity)
		Lacks(o, o.get("security").Body.String()+o.logged.String(), "any number", "span=")
		Equal(o, "the notice's span", o.notices.All()[0].Span, "")
	})
	inOffice(t, "no form if the time is unknown", func(o *office) {
		o.Caveats = func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) { return nil, errors.New("down") }
		o.start(writeFlags, tenMinutes)
		o.expect(o.get("dev"), 500)
	})
}

func TestABadSpanIsRefused(t *testing.T) {
	inOffice(t, "", func(o *office) {
		for _, c := range []struct {
			says   string
			ticket []macaroon.Caveat
		}{
			{"no Action", []macaroon.Caveat{tenMinutes}},
			{"Span has no time", []macaroon.Caveat{writeFlags, &caveats.Span{}}},
			{"tp.Span too many", []macaroon.Caveat{writeFlags, tenMinutes, tenMinutes}},
			{"out of place", []macaroon.Caveat{writeFlags, &resset.IfPresent{Ifs: macaroon.NewCaveatSet(tenMinutes), Else: resset.ActionAll}}},
		} {
			w := o.init("", append(c.ticket, job, bySecurity)...)
			Equal(o, "status", w.Code, 403)
			Has(o, AnswerOf(w).Error, c.says)

			o.url = o.TP.Location + Pages.UserSecretToURL(StartFlow(o.TP, c.ticket...).User) // as another init handler would
			o.expect(o.post("dev", "approve"), 403, c.says)
		}
		Equal(o, "notices", o.notices.Count(), 0)
	})
}

func TestOnlyATemplateThatKnowsSpansShowsOne(t *testing.T) {
	const released = `OWN {{.Action.Summary}} {{or .Span "once"}}{{define "tp.review"}}.{{end}}{{define "tp.action"}}.{{end}}`
	inOffice(t, "", func(o *office) {
		o.Template = template.Must(template.New("").Parse(released))
		o.start(job, writeFlags, tenMinutes)
		o.expect(o.get("security"), 200, "<strong>any number</strong>")
		o.start(job, writeFlags, tenMinutes, bySecurity)
		o.expect(o.get("security"), 200, "<strong>any number</strong>")
		o.expect(o.post("security", "approve"), 200, "<strong>any number</strong>")

		o.Template = template.Must(template.New("").Parse(released + `{{define "tp.span"}}.{{end}}`))
		Equal(o, "own page", o.get("security").Body.String(), "OWN write /flags 10 minutes")
	})
}

func TestTheLargestDetail(t *testing.T) {
	action := *dropOrders
	action.Detail = strings.Repeat("<\n", 16<<10-2) + "LAST"
	onEachStore(t, func(o *office) {
		o.startBecause("REASON", job, &action, bySecurity)
		o.expect(o.get("security"), 200, strings.Repeat("&lt;\n", 16<<10-2)+"LAST</pre>")
		note, _, _ := o.TP.Note(o.Context(), o.userSecret())
		Equal(o, "the note is small", len(note) < 4<<10, true)
		o.post("security", "approve")
		Equal(o, "approvers", o.vouched().ApprovedBy, []string{"security"})
	})
}
