package guard

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"slices"

	"github.com/macfly-go/tp/internal/token"
)

// A header is an Authorization header, parsed for one first party. It does not depend on the time, a key
// or the request, and never changes.
type header struct {
	permissions []permission
	parseErr    error // why a token was left out, if one was
	memoryBytes int   // a generous estimate of its memory, in bytes
	builtinOnly bool  // no user-defined caveats, so parsing it again gives the same result
	alwaysFits  bool  // within the limits, whichever discharges are selected
}

// A permission is a token that this first party issued.
type permission struct {
	*token.Token
	index   int               // position in header.permissions
	id      string            // for Revocations
	keyID   string            // a copy, as the Verifier may change the macaroon
	binding [sha256.Size]byte // a discharge that is bound to this token has a prefix of this hash
	groups  []*dischargeGroup // one per third-party caveat; nil where the header has no discharge
}

// A dischargeGroup is all the discharges that a header has for one ticket.
type dischargeGroup struct {
	discharges []discharge
	uses       int // how many third-party caveats in the header have this ticket
}

type discharge struct {
	*token.Token
	id string // for Revocations
}

// parse sorts a header's tokens into permissions and their discharges, leaving out any that are malformed
// or too large. IDs cost two hashes each, so they are computed only if withIDs is set.
func parse(text, location string, withIDs bool) *header {
	all, err := token.ParsePartial(text)
	h := &header{parseErr: err, memoryBytes: entryOverhead + len(text)}
	if slices.ContainsFunc(all.Tokens, isTooLarge) {
		all.Tokens, h.parseErr = slices.DeleteFunc(all.Tokens, isTooLarge), cmp.Or(err, errMacaroonTooLarge)
	}
	h.builtinOnly = h.parseErr == nil
	for i := range all.Tokens {
		h.memoryBytes += all.Tokens[i].MemoryBytes
		h.builtinOnly = h.builtinOnly && all.Tokens[i].HasOnlyBuiltinCaveats()
	}
	id := func(t *token.Token) string {
		if !withIDs {
			return ""
		}
		return t.Macaroon.Nonce.UUID().String()
	}

	permissions, discharges := all.Classify(location)
	groups := make(map[string]*dischargeGroup, len(discharges))
	for ticket, list := range discharges {
		group := &dischargeGroup{discharges: make([]discharge, len(list))}
		for i := range list {
			group.discharges[i] = discharge{&list[i], id(&list[i])}
		}
		groups[ticket] = group
	}
	var worstCase cost
	h.permissions = make([]permission, len(permissions))
	for i := range permissions {
		t := &permissions[i]
		p := permission{t, i, id(t), string(t.Macaroon.Nonce.KID), sha256.Sum256(t.Macaroon.Tail), make([]*dischargeGroup, len(t.ThirdParties))}
		for j, caveat := range t.ThirdParties {
			if p.groups[j] = groups[string(caveat.Ticket)]; p.groups[j] != nil {
				p.groups[j].uses++
			}
		}
		h.permissions[i] = p
		worstCase.signatures += int64(1 + t.Caveats)
	}
	for _, group := range groups {
		for _, d := range group.discharges {
			worstCase.add(int64(group.uses), group.costOf(d))
		}
	}
	h.alwaysFits = worstCase.fits()
	return h
}

// matchesBindings reports whether a discharge is unbound, or bound only to p. One that does not match may
// still be valid, if it is bound to a token that p was attenuated from. Only the Verifier can tell.
func (p *permission) matchesBindings(discharge *token.Token) bool {
	for _, binding := range discharge.Bindings {
		if !bytes.HasPrefix(p.binding[:], binding) {
			return false
		}
	}
	return true
}
