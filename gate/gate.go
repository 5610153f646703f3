// Package gate holds a dangerous request until somebody approves exactly that request,
// and then runs it once. It works behind any authentication.
//
// Most programs make a [Gate] with a Wait, and wrap a handler in [Gate.Require]. The gate
// then asks a third party, such as package approval's page, while it keeps the caller's
// connection open. Any HTTP client will do.
//
// With no Wait, the gate answers with a challenge: a token that the client has approved
// itself before it repeats the request. [NewTransport] does that for a Go client.
// docs/gate.md is the manual.
package gate

import (
	"context"
	"net/http"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/gate/internal/held"
	"github.com/macfly-go/tp/kv"
)

// A Gate guards requests of one API. Use it as a literal, with Location,
// ThirdParty, Key and Caller, and do not copy it once it is in use. Its fields may be set after [Gate.Require] is
// called, but not while it serves.
type Gate struct {
	// Location is this API's URL. Reviewers see it, and clients are made with it.
	Location string

	// ThirdParty is the URL of the server where people approve.
	ThirdParty string

	// Key is the 32 bytes shared with the third party. Whoever has it can approve anything.
	Key macaroon.EncryptionKey

	// OldKeys are former values of Key. Approvals and reviews that began under them still count.
	// An old key can still approve anything, so remove it once Lifetime has passed.
	OldKeys []macaroon.EncryptionKey

	// Caller returns whom the API's own authentication found. Nil, or no ID, is a 401,
	// and an error a 500. Give a person's Email, or they can review their own request.
	// After a wait it is called again, and must find the same ID.
	Caller func(*http.Request) (*caveats.Requester, error)

	// Wait is how long one call is kept waiting for its approval. If the review is still
	// open then, the answer is a 503 with the review's link. The same request, sent again,
	// waits for the same review, or runs at once if that has been approved meanwhile. A
	// denial is a 403, which is repeated for five minutes.
	//
	// Keep it below the timeouts of clients and load balancers. Zero answers with a
	// challenge instead, as does any request that has an Approval header.
	Wait time.Duration

	// KV stores the requests that are under review, encrypted. Nil keeps them in memory.
	// Replicas must share both this and the Ledger.
	KV kv.Store

	// ClientOptions are for the gate's own calls to the third party, which it makes only
	// with a Wait. Callbacks for links are not called: the caller gets the link.
	ClientOptions []tp.ClientOption

	// Describe says what a request would do. Reviewers see nothing else of it, so leave
	// out nothing that matters. The summary also goes to chats and logs. By default it is
	// the method and target, and the detail is the pinned headers and the body.
	Describe func(r *http.Request, body []byte) (summary, detail string)

	// Headers are pinned beside Content-Type, Content-Encoding and the method overrides.
	// List each that changes what the handler does: the caller can change any other.
	Headers []string

	// Ledger remembers which approvals have been used. Nil keeps that in memory. The gate
	// then accepts no approval from another process, or from before a restart.
	Ledger Ledger

	// Revocations, if set, is asked about each approval's ID and its discharge's, so that a
	// mistaken one can be taken back before it is used. An error is a 503, and a nil pointer a 500.
	Revocations tp.Revocations

	// Lifetime is how long reviewers have to answer, and the caller to use their answer.
	// Zero means an hour.
	Lifetime time.Duration

	// MaxBody is the most bytes in a body, and zero means 1 MiB. More is a 413. The bodies
	// in memory may take 64 MiB for one caller, or MaxBody if that is more, and four times as
	// much for all callers. Past that, the answer is a 429.
	MaxBody int64

	// MaxShown is the most bytes of summary and detail. More is a 413, since nothing is ever
	// cut. It may be up to 16 KiB, or 32 KiB with a Wait.
	//
	// Zero means 32 KiB for a request that waits, and 2,500 for one that gets a challenge.
	// The Approval header is about three times as long as the text and the conditions
	// together, and proxies usually allow 8,000 bytes.
	MaxShown int

	// Log, if set, gets one line for each request.
	Log logrus.FieldLogger

	state core.State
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
// query and body, and the headers. A request that lacks one waits for it or, with no Wait,
// gets a 403 with a new token. One whose approval has been used gets a 409. If the Ledger,
// the KV or the third party fails, the answer is a 503 and the call does not run.
//
// Do not put one Require inside another, which is a 500. Give one all the conditions.
func (g *Gate) Require(conditions ...macaroon.Caveat) func(http.Handler) http.Handler {
	policy := core.NewPolicy(conditions)
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { g.serve(w, r, policy, next) })
	}
}

// Drain ends every wait now, and each later one at once, so that a server can stop. The
// callers get the 503 that tells them to send the request again. Their reviews stay open,
// and a gate with the same KV and Ledger takes them over.
func (g *Gate) Drain() { g.state.Drain() }

// Approval returns the ID of the approval under which a request runs, and the IDs of those
// who gave it, for the handler's own record. The third party's record has the same ID, as
// that of the [caveats.Action]. Outside [Gate.Require] both are empty.
func Approval(r *http.Request) (id string, approvedBy []string) {
	if outcome := held.Approval(r); outcome != nil {
		return outcome.ApprovalID, outcome.ApprovedBy
	}
	return "", nil
}
