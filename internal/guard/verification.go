package guard

import (
	"reflect"
	"slices"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/token"
)

// A verification is what the Verifier returned for a token that verified. It does not say
// which discharges it used, so it holds only while the same ones are offered.
type verification struct {
	selected  []discharge
	caveats   []macaroon.Caveat
	footprint int
}

func (e *entry) findVerification(c *candidate) *verification {
	if e.verifications != nil {
		if v := e.verifications[c.permission.index]; v != nil && slices.Equal(v.selected, c.discharges) {
			return v
		}
	}
	return nil
}

// originals leads from each caveat that the Verifier was handed to the entry's own.
type originals map[macaroon.Caveat]*original

type original struct {
	caveat    macaroon.Caveat
	unchanged bool // the Verifier is known to have left its copy as it was
}

// find returns nil for a caveat that was not handed over. All that were are pointers,
// and another kind might not serve as a key.
func (o originals) find(c macaroon.Caveat) *original {
	if reflect.ValueOf(c).Kind() != reflect.Pointer {
		return nil
	}
	return o[c]
}

// saveVerification notes a yes for the cache, if it can stay just as the Verifier gave it: out
// of reach of the handler, and of what the Verifier does with its macaroons later.
// No caveat of a user's type is kept as a copy, which might judge differently.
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
	if madeByVerifier { // they are taken to be as large as the macaroons
		v.footprint += c.permission.Footprint
		for _, d := range c.discharges {
			v.footprint += d.Footprint
		}
	}
	if ev.verifications == nil {
		ev.verifications = make([]*verification, len(ev.entry.permissions))
		copy(ev.verifications, ev.entry.verifications)
	}
	ev.verifications[c.permission.index] = v
}
