// Package token turns header text into tokens and back. It is the one place
// where untrusted token bytes are decoded.
package token

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/superfly/macaroon"
)

// Limits on untrusted input. Below them, cost is linear.
const (
	MaxHeaderBytes = 1 << 20
	maxTokens      = 1024
	maxNesting     = 32
	// A token with a MessagePack extension is decoded twice, and maps are the most expensive to decode.
	// Such a token may have one map for every minBytesPerMap bytes.
	minBytesPerMap = 16
)

// Never is the NotAfter of a token that does not expire.
var Never = time.Unix(1<<62, 0)

// A Token is one entry of a header. Nothing about it has been verified.
type Token struct {
	Text     string
	Macaroon *macaroon.Macaroon // nil for a token of another kind

	ThirdParties        []*macaroon.Caveat3P
	Bindings            []macaroon.BindToParentToken
	NotBefore, NotAfter time.Time // where all its validity windows overlap
	Caveats             int       // how many it has, wrapped ones included
	MemoryBytes         int       // a generous estimate of the memory that it holds, in bytes
}

// Expired reports whether the token's validity ended before now.
func (t Token) Expired(now time.Time) bool { return now.After(t.NotAfter) }

// Current reports whether now is within the token's validity.
func (t Token) Current(now time.Time) bool { return !now.Before(t.NotBefore) && !t.Expired(now) }

// A Header is the value of an Authorization header.
type Header struct {
	HasScheme bool
	Tokens    []Token
}

// Parse reads a header, clean or as a person pasted it. Its errors wrap
// [macaroon.ErrUnrecognizedToken] and give a position, never the input.
func Parse(text string) (Header, error) {
	h, err := ParsePartial(text)
	if err != nil {
		return Header{}, err
	}
	return h, nil
}

// ParsePartial is [Parse], except that with the first error it returns the tokens
// that did parse.
func ParsePartial(text string) (h Header, first error) {
	if len(text) > MaxHeaderBytes {
		return Header{}, fmt.Errorf("%w: the header is over the limit of 1 MiB", macaroon.ErrUnrecognizedToken)
	}
	entries, hasScheme := split(text)
	if len(entries) > maxTokens {
		return Header{}, fmt.Errorf("%w: the header is over the limit of %d tokens", macaroon.ErrUnrecognizedToken, maxTokens)
	}
	h = Header{HasScheme: hasScheme, Tokens: make([]Token, 0, len(entries))}
	for i, e := range entries {
		if t, err := decode(e.text); err == nil {
			h.Tokens = append(h.Tokens, t)
		} else if first == nil {
			first = fmt.Errorf("%w: token %d, at byte %d: %w", macaroon.ErrUnrecognizedToken, i+1, e.offset, err)
		}
	}
	return h, first
}

// String returns the clean form of the header. Any scheme becomes FlyV1.
func (h Header) String() string {
	texts := make([]string, len(h.Tokens))
	for i, t := range h.Tokens {
		texts[i] = t.Text
	}
	if h.HasScheme && len(texts) > 0 {
		texts[0] = macaroon.AuthorizationSchemeFlyV1 + " " + texts[0]
	}
	return strings.Join(texts, ",")
}

// Classify returns firstParty's permission tokens in order, and all other macaroons by the ticket that
// they would discharge.
func (h Header) Classify(firstParty string) (permissions []Token, discharges map[string][]Token) {
	discharges = map[string][]Token{}
	for _, t := range h.Tokens {
		switch {
		case t.Macaroon == nil:
		case t.Macaroon.Location == firstParty:
			permissions = append(permissions, t)
		default:
			ticket := string(t.Macaroon.Nonce.KID)
			discharges[ticket] = append(discharges[ticket], t)
		}
	}
	return permissions, discharges
}

// With returns the header with fresh discharges at its end, and without the
// ones that they replace.
func (h Header) With(firstParty string, fresh ...Token) Header {
	replaced := make(map[string]bool, len(fresh))
	for _, t := range fresh {
		replaced[string(t.Macaroon.Nonce.KID)] = true
	}
	tokens := make([]Token, 0, len(h.Tokens)+len(fresh))
	for _, t := range h.Tokens {
		if m := t.Macaroon; m == nil || m.Location == firstParty || !replaced[string(m.Nonce.KID)] {
			tokens = append(tokens, t)
		}
	}
	return Header{HasScheme: h.HasScheme, Tokens: append(tokens, fresh...)}
}

// Longest returns the token that expires last. Given none, it returns the zero
// Token, which has expired.
func Longest(tokens []Token) Token {
	if len(tokens) == 0 {
		return Token{}
	}
	return slices.MaxFunc(tokens, func(a, b Token) int { return a.NotAfter.Compare(b.NotAfter) })
}

// Earliest returns the earlier of two times.
func Earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
