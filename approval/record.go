package approval

import (
	"cmp"
	"maps"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval/internal/inbox"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/token"
)

// rememberedKind is logged for a discharge to a remembered client.
const rememberedKind review.Kind = "remembered"

// logChange writes a line of the audit record. It leaves out an Action's detail, which may hold
// secrets from a request's body.
func (f *flowState) logChange(c *review.Change, reason, discharge string) {
	if f.TP.Log == nil {
		return
	}
	by, asker := f.who.Party, f.who.Party
	if c.Kind == review.Lapsed {
		by = review.Party{}
	}
	if c.Note.Asked() {
		asker = c.Note.Visitor
	} else if f.terms.Requester != nil {
		asker = review.PartyOf(f.terms.Requester)
	}
	text := map[string]string{
		"change": string(c.Kind), "flow": f.flowID, "by": by.ID, "by_email": by.Person.Email,
		"requester": asker.ID, "requester_email": asker.Person.Email, "reason": reason, "denial_reason": c.Denial,
		"approved_by": strings.Join(c.Note.Approvers(review.Party.Identifier), ", "), "purpose": purposeOf(f.ticket.Caveats),
		"valid_for": validity(&c.Note),
	}
	if a := f.terms.Action; a != nil {
		maps.Copy(text, map[string]string{"action": a.ID, "service": a.Service, "summary": safetext.Reveal(a.Summary, "")})
	}
	if h, _ := token.Parse(discharge); len(h.Tokens) == 1 {
		text["discharge"] = h.Tokens[0].Macaroon.Nonce.UUID().String()
		text["valid_for"] = lifetimeInWords(review.TimeLeft(c.Caveats, time.Now().Truncate(time.Second)))
	}
	if f.terms.Span != nil {
		text["span"] = "any number of requests for " + cmp.Or(text["valid_for"], f.grantedSpan(&c.Note))
	}
	if f.ended != nil && f.ended.Outcome == inbox.PresumedLapsed {
		text["presumed"] = "no answer is on record"
	}
	fields := logrus.Fields{}
	for name, value := range text {
		if value != "" {
			fields[name] = safetext.Redact(value, f.userSecret) // a person may have pasted the link
		}
	}
	f.TP.Log.WithFields(fields).Info("approval: " + string(c.Kind))
}

// logFailure logs a cause that the visitor is not shown.
func (f *flowState) logFailure(level logrus.Level, err error) {
	if f.TP == nil || f.TP.Log == nil {
		return
	}
	fields := logrus.Fields{logrus.ErrorKey: safetext.Redact(err.Error(), f.userSecret)}
	if f.visitor != nil {
		fields["flow"], fields["by"] = f.flowID, safetext.Redact(f.visitor.ID)
	}
	f.TP.Log.WithFields(fields).Log(level, "approval: a request was not served")
}

func (p *Page) logError(level logrus.Level, message string, err error, secrets ...string) {
	if p.TP != nil && p.TP.Log != nil {
		p.TP.Log.WithField(logrus.ErrorKey, safetext.Redact(err.Error(), secrets...)).Log(level, message)
	}
}
