package flow

import (
	"context"
	"encoding/json"

	"github.com/macfly-go/tp/internal/wire"
)

// A Result is the stored body of a decided flow: the client's answer, beside what
// only the third party reads.
type Result struct {
	wire.Answer
	Note      []byte `json:"note,omitempty"`
	Withdrawn bool   `json:"withdrawn,omitempty"`
}

// Body returns the result as it is stored.
func (r Result) Body() []byte {
	body, _ := json.Marshal(r) // strings and bytes always encode
	return body
}

// ParseResult reads a stored body, and returns the part that is the client's. A
// body that the application stored itself goes to the client as it is.
func ParseResult(body []byte) (r Result, public []byte) {
	if json.Unmarshal(body, &r) != nil {
		return Result{}, body
	}
	if r.Note == nil && !r.Withdrawn {
		return r, body
	}
	return r, r.Encode()
}

// A Follower is how the approval page learns what a client does with a flow's note.
type Follower struct {
	// Approved is called before a poll is answered with a discharge.
	Approved func(note []byte)
	// Withdrawn is called after a client's withdrawal has been answered.
	Withdrawn func(note []byte)
}

type followerKey struct{}

// WithFollower returns the context for a request that f follows.
func WithFollower(ctx context.Context, f Follower) context.Context {
	return context.WithValue(ctx, followerKey{}, f)
}

// FollowerOf returns who follows a request.
func FollowerOf(ctx context.Context) (Follower, bool) {
	f, ok := ctx.Value(followerKey{}).(Follower)
	return f, ok
}

type byUpdateKey struct{}

// WithDecisionByUpdate makes SwapNote decide through the store's update, whatever the
// note. It is for the page's plain decisions, since a type that embeds a built-in store
// to see or change them may know no other method.
func WithDecisionByUpdate(ctx context.Context) context.Context {
	return context.WithValue(ctx, byUpdateKey{}, true)
}

// TakeDecisionByUpdate reports whether ctx is from WithDecisionByUpdate, and returns
// one that is not, for callbacks.
func TakeDecisionByUpdate(ctx context.Context) (context.Context, bool) {
	return context.WithValue(ctx, byUpdateKey{}, nil), ctx.Value(byUpdateKey{}) != nil
}
