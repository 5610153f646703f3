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
	parseErr    error // why a token is not here, if one is not
	footprint   int   // a generous estimate of its memory, in bytes
	builtinOnly bool  // parsing it again would run no code of a user's, and so find the same
	alwaysFits  bool  // it is within the limits, whichever discharges are offered
}

// A permission is a token of the first party.
type permission struct {
	*token.Token
	index   int               // among the header's permissions
	id      string            // by which it is revoked
	keyID   string            // a copy, as the Verifier may change the macaroon
	binding [sha256.Size]byte // a binding to it is a prefix of this
	groups  []*dischargeGroup // one for each third-party caveat; nil if it has no discharge
}

// A ticket is the header's discharges for one ticket.
type dischargeGroup struct {
	discharges []discharge
	uses       int // how many of the permissions' caveats name it
}

type discharge struct {
	*token.Token
	id string // by which it is revoked
}

// parse works out IDs only if they are wanted, as each takes two hashes.
func parse(text, location string, withIDs bool) *header {
	all, err := token.ParsePartial(text)
	h := &header{parseErr: err, footprint: entryOverhead + len(text)}
	if slices.ContainsFunc(all.Tokens, isTooLarge) {
		all.Tokens, h.parseErr = slices.DeleteFunc(all.Tokens, isTooLarge), cmp.Or(err, errMacaroonTooLarge)
	}
	h.builtinOnly = h.parseErr == nil
	for i := range all.Tokens {
		h.footprint += all.Tokens[i].Footprint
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
	for sealed, list := range discharges {
		t := &dischargeGroup{discharges: make([]discharge, len(list))}
		for i := range list {
			t.discharges[i] = discharge{&list[i], id(&list[i])}
		}
		groups[sealed] = t
	}
	var worstCase size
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
	for _, t := range groups {
		for _, d := range t.discharges {
			worstCase.add(int64(t.uses), t.sizeOf(d))
		}
	}
	h.alwaysFits = worstCase.fits()
	return h
}

// matchesBindings reports whether a discharge is bound to no token but p. Any other
// may yet be bound to one that p was attenuated from, which takes the key to tell.
func (p *permission) matchesBindings(discharge *token.Token) bool {
	for _, binding := range discharge.Bindings {
		if !bytes.HasPrefix(p.binding[:], binding) {
			return false
		}
	}
	return true
}
