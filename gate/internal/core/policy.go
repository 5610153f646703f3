package core

import (
	"errors"
	"fmt"
	"slices"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/token"
)

// A Policy is the conditions that an approval must meet.
type Policy struct {
	// Err is the mistake in the conditions, if any. Each request then fails with it.
	Err error

	conditions []macaroon.Caveat
	encoded    string
}

// NewPolicy checks and encodes the conditions. Their order is part of what an approval pins.
func NewPolicy(conditions []macaroon.Caveat) *Policy {
	namesApprover := false
	for _, c := range conditions {
		switch c.(type) {
		case *caveats.Review, *caveats.User:
			namesApprover = true
		case *caveats.Requester, *caveats.Action, *caveats.Span:
			return &Policy{Err: fmt.Errorf("a condition is a %s, which the gate writes itself", c.Name())}
		}
		if token.IsNil(c) {
			return &Policy{Err: errors.New("a condition is nil")}
		}
	}
	if !namesApprover {
		return &Policy{Err: errors.New("the conditions need a Review or a User: with neither, callers could approve their own requests")}
	}
	encoded, err := macaroon.NewCaveatSet(conditions...).MarshalMsgpack()
	return &Policy{err, slices.Clone(conditions), string(encoded)}
}
