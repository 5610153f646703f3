package gate

import (
	"bytes"
	"errors"
	"io"
	"net/http"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/internal/held"
	"github.com/macfly-go/tp/internal/safetext"
)

func init() { core.Of = func(g any) *core.Gate { return g.(*Gate).core() } }

// core returns the gate's settings as they are now, with its state.
func (g *Gate) core() *core.Gate {
	return &core.Gate{
		Location: g.Location, ThirdParty: g.ThirdParty, Key: g.Key, OldKeys: g.OldKeys, Ledger: g.Ledger, Revocations: g.Revocations,
		Lifetime: g.Lifetime, MaxBody: g.MaxBody, MaxShown: g.MaxShown, Wait: g.Wait, KV: g.KV, ClientOptions: g.ClientOptions,
		State: &g.state,
	}
}

func (g *Gate) serve(w http.ResponseWriter, r *http.Request, policy *core.Policy, next http.Handler) {
	if g == nil {
		g = new(Gate) // which fails the check
	}
	q := &held.Request{Gate: g.core(), Policy: policy, HTTP: r, Headers: g.Headers, Describe: g.Describe}
	q.Reauthenticate = func() (*caveats.Requester, *core.Outcome) {
		again := *r
		again.Body = io.NopCloser(bytes.NewReader(q.Body)) // a Caller may check a signature of it
		return g.authenticate(&again)
	}
	report := func(outcome *core.Outcome) { g.log(r, q.Caller, outcome) }
	var failure *core.Outcome
	if err := errors.Join(q.Gate.Check(), policy.Err); err != nil {
		failure = core.InternalError(err)
	} else {
		q.Caller, failure = g.authenticate(r)
	}
	if failure != nil {
		report(failure)
		held.Answer(w, failure)
		return
	}
	q.Serve(w, next, report)
}

func (g *Gate) authenticate(r *http.Request) (*caveats.Requester, *core.Outcome) {
	if g.Caller == nil {
		return nil, core.InternalError(errors.New("the Gate needs a Caller"))
	}
	return core.CheckCaller(g.Caller(r))
}

// log leaves out the query, which may hold a secret.
func (g *Gate) log(r *http.Request, caller *caveats.Requester, outcome *core.Outcome) {
	if g.Log == nil {
		return
	}
	const maxLogged = 200
	fields := logrus.Fields{"method": safetext.Shorten(r.Method, maxLogged), "path": safetext.Shorten(safetext.Redact(r.URL.EscapedPath()), maxLogged)}
	if caller != nil {
		fields["caller"] = safetext.Clean(caller.ID)
	}
	if outcome.ApprovalID != "" {
		fields["approval"] = outcome.ApprovalID
	}
	level, message := logrus.InfoLevel, "gate: admitted"
	if outcome.Kind == core.Run {
		fields["approved_by"] = outcome.ApprovedBy
	} else {
		message, fields["status"], fields[logrus.ErrorKey] = "gate: stopped", outcome.Status, outcome.LogText()
	}
	if outcome.IsFault() {
		level = logrus.ErrorLevel
	}
	g.Log.WithFields(fields).WithContext(r.Context()).Log(level, message)
}
