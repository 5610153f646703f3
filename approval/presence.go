package approval

import (
	"errors"
	"slices"

	"github.com/macfly-go/tp/internal/token"
)

// confirmers returns the Confirmers that satisfy the ticket's Presence, the preferred one first.
func (f *flowState) confirmers() []Confirmer {
	if f.terms.Presence == nil {
		return nil
	}
	all := []Confirmer{f.Fresh, f.Passkey}
	if f.terms.Presence.Passkey {
		all = all[1:]
	}
	return slices.DeleteFunc(all, func(c Confirmer) bool { return token.IsNil(c) })
}

func (f *flowState) checkConfirmers() error {
	switch p := f.terms.Presence; {
	case p == nil || len(f.confirmers()) > 0:
		return nil
	case p.Passkey:
		return errors.New("it needs a passkey, and this server takes none")
	default:
		return errors.New("it needs a fresh sign-in, and this server cannot ask for one")
	}
}

func (v *visit) isPresent() bool {
	return slices.ContainsFunc(v.confirmers(), func(c Confirmer) bool { return c.Confirmed(v.r, v.visitor, v.pageURL.String()) })
}

// presenceHint warns a visitor who will have to prove that they are present.
func (v *visit) presenceHint() string {
	switch {
	case v.terms.Presence == nil || v.who.Present:
		return ""
	case v.terms.Presence.Passkey:
		return "To go ahead, you will be asked for your passkey."
	default:
		return "To go ahead, you will be asked to confirm that it is you."
	}
}
