package guard

import (
	"reflect"
	"slices"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/token"
)

// A verification is the Verifier's cached result for a valid token. The Verifier does not say which
// discharges it used, so the result applies only when the same ones are selected again.
type verification struct {
	selected    []discharge
	caveats     []macaroon.Caveat
	memoryBytes int
}

func (e *entry) findVerification(c *candidate) *verification {
	if e.verifications != nil {
		if v := e.verifications[c.permission.index]; v != nil && slices.Equal(v.selected, c.discharges) {
			return v
		}
	}
	return nil
}

// originals maps each caveat copy that the Verifier received to the entry's original.
type originals map[macaroon.Caveat]*original

type original struct {
	caveat    macaroon.Caveat
	unchanged bool // the copy was compared after verification, and was equal
}

// find returns nil for a caveat that the Verifier made itself. Every copy is a pointer, and looking up
// another kind of value could panic.
func (o originals) find(c macaroon.Caveat) *original {
	if reflect.ValueOf(c).Kind() != reflect.Pointer {
		return nil
	}
	return o[c]
}

// saveVerification marks a result for caching. The Verifier may later change the copies that it received,
// so those are not cached: a validity window is copied again, and any other caveat is replaced by the
// entry's original. A caveat that the Verifier made is cached as it is.
//
// Nothing is cached if the Verifier edited a copy, or made a caveat that cannot be copied for handlers.
func (ev *evaluation) saveVerification(c *candidate, caveats []macaroon.Caveat, sources originals) {
	v := &verification{c.discharges, make([]macaroon.Caveat, len(caveats)), 128 + 64*(len(caveats)+len(c.discharges))}
	madeByVerifier := false
	for i, caveat := range caveats {
		var ok bool
		if window, isWindow := caveat.(*macaroon.ValidityWindow); isWindow {
			v.caveats[i], ok = new(*window), true
		} else if o := sources.find(caveat); o != nil {
			o.unchanged = o.unchanged || reflect.DeepEqual(o.caveat, caveat)
			v.caveats[i], ok = o.caveat, o.unchanged
		} else {
			v.caveats[i], madeByVerifier = caveat, true
			_, ok = token.CopyCaveat(caveat, false)
		}
		if !ok {
			return
		}
	}
	if madeByVerifier { // assume that its caveats are as large as the macaroons
		v.memoryBytes += c.permission.MemoryBytes
		for _, d := range c.discharges {
			v.memoryBytes += d.MemoryBytes
		}
	}
	if ev.verifications == nil {
		ev.verifications = make([]*verification, len(ev.entry.permissions))
		copy(ev.verifications, ev.entry.verifications)
	}
	ev.verifications[c.permission.index] = v
}
