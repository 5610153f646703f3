package proxy

import (
	"strings"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/internal/safetext"
)

const maxLogged = 200

// A Record says what became of one request. It holds no token, credential or link.
type Record struct {
	Caller string // empty if the request was not authenticated
	Rule   string // the lines that decided, or "default"; empty if the request got no verdict
	Tool   string // the name in an MCP tool call
	Held   bool   // it needed approval

	// Dropped names the headers that a held request lost, but those that proxies and tracing add.
	Dropped []string

	// ApprovalID is also in the third party's record. ApprovedBy is set if the approval was used.
	ApprovalID string
	ApprovedBy []string

	// Error says why the caller did not get the upstream's answer. Fault says that an
	// operator should look into it.
	Error string
	Fault bool
}

// Fields returns the record for a log, without what is empty.
func (r Record) Fields() logrus.Fields {
	fields := make(logrus.Fields, 4)
	set := func(name, value string) {
		if value != "" {
			fields[name] = value
		}
	}
	set("caller", safetext.Clean(r.Caller))
	set("rule", r.Rule)
	set("tool", safetext.Redact(r.Tool))
	set("approval", r.ApprovalID)
	set("dropped_headers", safetext.Shorten(safetext.Redact(strings.Join(r.Dropped, ", ")), maxLogged))
	set(logrus.ErrorKey, r.Error)
	if r.Held {
		fields["held"] = true
	}
	if r.ApprovedBy != nil {
		fields["approved_by"] = r.ApprovedBy
	}
	return fields
}

func (r *Record) add(outcome *core.Outcome) {
	if outcome.ApprovalID != "" {
		r.ApprovalID, r.ApprovedBy = outcome.ApprovalID, outcome.ApprovedBy
	}
	if outcome.Kind != core.Run {
		r.Error, r.Fault = outcome.LogText(), outcome.IsFault()
	}
}

// report logs no query, since that may hold a secret.
func (c *call) report() {
	if c.Report != nil {
		c.Report(c.r, c.record)
	} else if c.Gate.Log != nil {
		level, fields := logrus.InfoLevel, c.record.Fields()
		if c.record.Fault {
			level = logrus.ErrorLevel
		}
		fields["method"], fields["path"] = safetext.Shorten(c.r.Method, maxLogged), safetext.Shorten(safetext.Redact(c.r.URL.EscapedPath()), maxLogged)
		c.Gate.Log.WithFields(fields).Log(level, "proxy: request")
	}
}
