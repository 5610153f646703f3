package policy

import (
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/address"
)

// MaxPurpose is the most characters in a purpose that a flag or a rule gives.
const MaxPurpose = 500

// RequesterNamed returns the requester with that ID. A name that is an address is also the
// requester's address, so that this person cannot approve their own request.
func RequesterNamed(name string) *caveats.Requester {
	if address.Valid(name) {
		return &caveats.Requester{ID: name, Email: name}
	}
	return &caveats.Requester{ID: name}
}
