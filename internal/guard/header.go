package guard

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"slices"

	"github.com/macfly-go/tp/internal/token"
)

// A header is what parsing finds in an Authorization header, for one first party.
// It depends on no clock, key or request, and never changes.
type header struct {
	permissions []permission
	leftOut     error // why a token is not here, if one is not
	footprint   int   // a generous estimate of its memory, in bytes
	plain       bool  // parsing it again would run no code of a user's, and so find the same
	fits        bool  // it is within the limits, whichever discharges are offered
}

// A permission is a token of the first party.
type permission struct {
	*token.Token
	place   int               // among the header's permissions
	id      string            // by which it is revoked
	keyID   string            // a copy, as the Verifier may change the macaroon
	binding [sha256.Size]byte // a binding to it is a prefix of this
	tickets []*ticket         // one for each third-party caveat; nil if it has no discharge
}

// A ticket is the header's discharges for one ticket.
type ticket struct {
	discharges []discharge
	uses       int // how many of the permissions' caveats name it
}

type discharge struct {
	*token.Token
	id string // by which it is revoked
}

// parse works out IDs only if they are wanted, as each takes two hashes.
func parse(text, location string, withIDs bool) *header {
	all, err := token.Salvage(text)
	h := &header{leftOut: err, footprint: entryOverhead + len(text)}
	if slices.ContainsFunc(all.Tokens, isTooLarge) {
		all.Tokens, h.leftOut = slices.DeleteFunc(all.Tokens, isTooLarge), cmp.Or(err, errMacaroonTooLarge)
	}
	h.plain = h.leftOut == nil
	for i := range all.Tokens {
		h.footprint += all.Tokens[i].Footprint
		h.plain = h.plain && all.Tokens[i].IsPlain()
	}
	id := func(t *token.Token) string {
		if !withIDs {
			return ""
		}
		return t.Macaroon.Nonce.UUID().String()
	}

	permissions, discharges := all.Classify(location)
	tickets := make(map[string]*ticket, len(discharges))
	for sealed, list := range discharges {
		t := &ticket{discharges: make([]discharge, len(list))}
		for i := range list {
			t.discharges[i] = discharge{&list[i], id(&list[i])}
		}
		tickets[sealed] = t
	}
	var most size
	h.permissions = make([]permission, len(permissions))
	for i := range permissions {
		t := &permissions[i]
		p := permission{t, i, id(t), string(t.Macaroon.Nonce.KID), sha256.Sum256(t.Macaroon.Tail), make([]*ticket, len(t.ThirdParties))}
		for j, caveat := range t.ThirdParties {
			if p.tickets[j] = tickets[string(caveat.Ticket)]; p.tickets[j] != nil {
				p.tickets[j].uses++
			}
		}
		h.permissions[i] = p
		most.signatures += int64(1 + t.Caveats)
	}
	for _, t := range tickets {
		for _, d := range t.discharges {
			most.add(int64(t.uses), t.sizeOf(d))
		}
	}
	h.fits = most.fits()
	return h
}

// isSuitedBy reports whether a discharge is bound to no token but p. Any other
// may yet be bound to one that p was attenuated from, which takes the key to tell.
func (p *permission) isSuitedBy(discharge *token.Token) bool {
	for _, binding := range discharge.Bindings {
		if !bytes.HasPrefix(p.binding[:], binding) {
			return false
		}
	}
	return true
}
