package guard

import (
	"reflect"
	"slices"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/token"
)

// A yes is what the Verifier returned for a token that verified. It does not say
// which discharges it used, so it holds only while the same ones are offered.
type yes struct {
	offered   []discharge
	caveats   []macaroon.Caveat
	footprint int
}

func (e *entry) yesFor(c *candidate) *yes {
	if e.yeses != nil {
		if y := e.yeses[c.permission.place]; y != nil && slices.Equal(y.offered, c.discharges) {
			return y
		}
	}
	return nil
}

func (e *entry) with(yeses []*yes) entry {
	next := *e
	next.yeses = yeses
	return next
}

// originals leads from each caveat that the Verifier was handed to the entry's own.
type originals map[macaroon.Caveat]*original

type original struct {
	caveat macaroon.Caveat
	intact bool // the Verifier is known to have left its copy as it was
}

// of returns nil for a caveat that was not handed over. All that were are pointers,
// and another kind might not serve as a key.
func (o originals) of(c macaroon.Caveat) *original {
	if reflect.ValueOf(c).Kind() != reflect.Pointer {
		return nil
	}
	return o[c]
}

// keep notes a yes for the cache, if it can stay just as the Verifier gave it: out
// of reach of the handler, and of what the Verifier does with its macaroons later.
// No caveat of a user's type is kept as a copy, which might judge differently.
func (t *trial) keep(c *candidate, caveats []macaroon.Caveat, handed originals) {
	y := &yes{c.discharges, make([]macaroon.Caveat, len(caveats)), 128 + 64*(len(caveats)+len(c.discharges))}
	madeByVerifier := false
	for i, caveat := range caveats {
		var ok bool
		if window, isWindow := caveat.(*macaroon.ValidityWindow); isWindow {
			y.caveats[i], ok = new(*window), true
		} else if o := handed.of(caveat); o != nil {
			o.intact = o.intact || reflect.DeepEqual(o.caveat, caveat)
			y.caveats[i], ok = o.caveat, o.intact
		} else {
			y.caveats[i], madeByVerifier = caveat, true
			_, ok = token.CopyCaveat(caveat, false)
		}
		if !ok {
			return
		}
	}
	if madeByVerifier { // they are taken to be as large as the macaroons
		y.footprint += c.permission.Footprint
		for _, d := range c.discharges {
			y.footprint += d.Footprint
		}
	}
	if t.yeses == nil {
		t.yeses = make([]*yes, len(t.entry.permissions))
		copy(t.yeses, t.entry.yeses)
	}
	t.yeses[c.permission.place] = y
}
