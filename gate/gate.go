// Package gate holds a dangerous request until somebody approves exactly that request,
// and then runs it once. It works behind any authentication.
//
// A [Gate] answers the request with a token whose ticket says who asks for what. The
// client has that approved at a third party, such as package approval's page, and repeats
// the request with the proof; [NewTransport] does both. docs/gate.md is the manual.
package gate

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/pin"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

// A Gate guards requests of one API. Use it as a literal, with its first four fields,
// and do not copy it once it is in use. Its fields may be set after [Gate.Require] is
// called, but not while it serves.
type Gate struct {
	// Location is this API's URL. Reviewers see it, and clients are made with it.
	Location string

	// ThirdParty is the URL of the server where people approve.
	ThirdParty string

	// Key is the 32 bytes shared with the third party. Whoever has it can approve anything.
	Key macaroon.EncryptionKey

	// Caller returns whom the API's own authentication found. Nil, or no ID, is a 401,
	// and an error a 500. Give a person's Email, or they can review their own request.
	Caller func(*http.Request) (*caveats.Requester, error)

	// Describe says what a request would do. Reviewers see nothing else of it, so leave
	// out nothing that matters. The summary also goes to chats and logs. By default it is
	// the method and target, and the detail is the pinned headers and the body.
	Describe func(r *http.Request, body []byte) (summary, detail string)

	// Headers are pinned beside Content-Type, Content-Encoding and the method overrides.
	// List each that changes what the handler does: the caller can change any other.
	Headers []string

	// Ledger remembers which approvals have been used. Nil keeps that in memory, under
	// which an approval from another process, or from before a restart, is void.
	Ledger Ledger

	// Revocations, if set, is asked about each approval's ID and its discharge's, so that a
	// mistaken one can be taken back before it is used. An error is a 503, and a nil pointer a 500.
	Revocations tp.Revocations

	// Lifetime is how long reviewers have to answer, and the caller to use their answer.
	// Zero means an hour.
	Lifetime time.Duration

	// MaxBody is the most bytes in a body, and zero means 1 MiB. More is a 413.
	MaxBody int64

	// MaxShown is the most bytes of summary and detail, up to 16 KiB. More is a 413, since
	// nothing is ever cut. The Approval header is about three times as long as these and
	// the conditions together. Zero means 2,500, which with short conditions keeps that
	// under the 8,000 bytes that proxies allow.
	MaxShown int

	// Log, if set, gets one line for each request.
	Log logrus.FieldLogger

	memory  atomic.Pointer[memory]
	derived atomic.Pointer[derivedKey]
}

// A Ledger makes each approval good once, among all the gates that share it. Packages
// redisstore and pgstore each have one.
type Ledger interface {
	// Spend reports whether this is the first call with the ID, in one atomic step, and
	// remembers it until the given time. It must return an error rather than guess.
	Spend(ctx context.Context, id string, until time.Time) (first bool, err error)
}

// Require returns middleware that runs a request only with an unused approval of it. The
// conditions are the ticket's policy. They must say who approves: a [caveats.Review], or a
// [caveats.User] who confirms alone, and may be the caller. With neither, or with a bad
// setting, each request is a 500.
//
// An approval pins the location, the conditions, the caller's ID, the method, host, path,
// query and body, and the headers. A request that lacks one gets a 403 with a new token, and
// nothing is stored. One whose approval has been used gets a 409. If the Ledger fails, the
// answer is 503 and nothing runs.
func (g *Gate) Require(conditions ...macaroon.Caveat) func(http.Handler) http.Handler {
	p := newPolicy(conditions)
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			h := &held{Gate: g, policy: p, r: r}
			if stop := h.admit(w); stop != nil {
				h.answer(w, stop)
				return
			}
			h.log(logrus.InfoLevel, "gate: admitted", logrus.Fields{"approved_by": h.approval.by})
			next.ServeHTTP(w, h.asApproved())
		})
	}
}

// Approval returns the ID of the approval under which a request runs, and the IDs of those
// who gave it, for the handler's own record. The third party's has the same ID, as that of
// the [caveats.Action]. Outside [Gate.Require] both are empty.
func Approval(r *http.Request) (id string, approvedBy []string) {
	a, _ := r.Context().Value(approvalKey{}).(approval)
	return a.id, a.by
}

type approvalKey struct{}

type approval struct {
	id string
	by []string
}

// A held is one request at the gate.
type held struct {
	*Gate
	policy *policy
	r      *http.Request

	caller   *caveats.Requester
	body     []byte
	digest   []byte
	approval approval
}

// A stop is the answer to a request that does not run.
type stop struct {
	status  int
	message string
	cause   error  // for the log alone
	token   string // to have approved
}

func failure(cause error) *stop {
	return &stop{status: http.StatusInternalServerError, message: "internal server error", cause: cause}
}

// admit returns nil only once it has spent an approval of the request.
func (h *held) admit(w http.ResponseWriter) *stop {
	err := errors.Join(h.check(), h.policy.flaw)
	if err == nil {
		h.caller, err = h.Caller(h.r)
	}
	if err != nil {
		return failure(err)
	}
	if h.caller == nil || h.caller.ID == "" {
		return &stop{status: http.StatusUnauthorized, message: "the request does not say who is calling"}
	}
	if stop := h.readBody(w); stop != nil {
		return stop
	}
	ledger, ledgerID := h.ledger()
	h.digest = pin.Digest(h.r, pin.Headers(h.Headers), h.body, h.Location, h.policy.encoded, h.caller.ID, ledgerID)

	p, err := h.verify()
	if err != nil {
		return h.challenge(err)
	}
	h.approval = p.approval
	if stop := h.checkRevocations(p); stop != nil {
		return stop
	}
	switch first, err := ledger.Spend(h.r.Context(), p.id, p.expires.Add(clockMargin)); {
	case err != nil:
		const message = "the request did not run, as its approval could not be recorded; repeat it, and if that gives a 409, ask again"
		return &stop{status: http.StatusServiceUnavailable, message: message, cause: err}
	case !first:
		return &stop{status: http.StatusConflict, message: "this approval has been used, so the request may have run; to run it again, send it with no Approval header"}
	}
	// A slow ledger may by now have forgotten an earlier use.
	if err := p.judge(h.caller); err != nil {
		return h.challenge(err)
	}
	return nil
}

// asApproved returns the request with the body that was pinned, and with no other way to
// read one: no trailers, and no form that was parsed before.
func (h *held) asApproved() *http.Request {
	r := h.r.WithContext(context.WithValue(h.r.Context(), approvalKey{}, h.approval))
	r.Header = maps.Clone(r.Header)
	delete(r.Header, wire.HeaderApproval)
	r.Body, r.GetBody, r.ContentLength, r.TransferEncoding = http.NoBody, nil, int64(len(h.body)), nil
	if len(h.body) > 0 {
		r.Body = io.NopCloser(bytes.NewReader(h.body))
	}
	r.Trailer, r.Form, r.PostForm, r.MultipartForm = nil, nil, nil, nil
	return r
}

func (h *held) answer(w http.ResponseWriter, s *stop) {
	if h.Gate != nil && h.Log != nil {
		level, why := logrus.InfoLevel, s.message
		if s.cause != nil {
			why = s.cause.Error()
		}
		if s.status >= http.StatusInternalServerError {
			level = logrus.ErrorLevel
		}
		h.log(level, "gate: stopped", logrus.Fields{"status": s.status, logrus.ErrorKey: safetext.Redact(why)})
	}
	if s.status == http.StatusServiceUnavailable {
		w.Header().Set(wire.HeaderRetryAfter, "1")
	}
	if s.token == "" {
		wire.WriteError(w, s.status, s.message)
		return
	}
	wire.WriteChallenge(w, s.message, s.token)
}

// log leaves out the query, which may hold a secret.
func (h *held) log(level logrus.Level, message string, fields logrus.Fields) {
	if h.Log == nil {
		return
	}
	const maxLogged = 200
	fields["method"], fields["path"] = safetext.Shorten(h.r.Method, maxLogged), safetext.Shorten(safetext.Redact(h.r.URL.EscapedPath()), maxLogged)
	if h.caller != nil {
		fields["caller"] = safetext.Clean(h.caller.ID)
	}
	if h.approval.id != "" {
		fields["approval"] = h.approval.id
	}
	h.Log.WithFields(fields).WithContext(h.r.Context()).Log(level, message)
}
