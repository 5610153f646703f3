package core

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/internal/wire"
)

// Limits on an Approval header, far above what the gate's own tokens need.
const (
	MaxApprovalBytes = 256 << 10
	maxCaveats       = 64
)

// Why a request has no approval. The caller is told.
var (
	errNoApproval   = errors.New("this request needs approval")
	errShape        = errors.New("the Approval header must hold one approval token of this API, and one discharge of it")
	errUndischarged = errors.New("the Approval header's token has no discharge, so nobody has approved it yet")
	errOtherRequest = errors.New("the approval is for another request or caller, or from before a restart")
	errForged       = errors.New("the approval does not verify")
	errNoApprovers  = errors.New("the approval's discharge does not say who approved, so it is no approval")
	errExpired      = errors.New("the approval has expired")
)

// An approval is a token for the request and its discharge, whose signatures have been verified.
type approval struct {
	id         string
	approvedBy []string
	discharge  macaroon.Nonce
	expires    time.Time // by the gate's own time limit, whatever the holder has added
	conditions []macaroon.Caveat
}

// verify returns the approval in the text, if it is for this request and valid now.
func (d *decision) verify(text string) (*approval, error) {
	g := d.gate
	permission, discharge, err := parseApproval(text, g.Location)
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(permission.Nonce.KID, d.digest) {
		return nil, errOtherRequest
	}
	set := g.verifySignatures(permission, discharge)
	if set == nil || len(set.Caveats) == 0 {
		return nil, errForged
	}
	ownWindow, isWindow := set.Caveats[0].(*macaroon.ValidityWindow)
	vouched := slices.IndexFunc(set.Caveats, func(c macaroon.Caveat) bool { _, is := c.(*caveats.Vouched); return is })
	if vouched < 0 && discharge.Location != g.ThirdParty { // and so its attestation was not trusted
		return nil, fmt.Errorf("the discharge does not say who approved: the third party calls itself %q, and the gate's setting for it must be spelled alike, but is %q",
			safetext.Location(discharge.Location), safetext.Location(g.ThirdParty))
	}
	if !isWindow || vouched < 0 {
		return nil, errNoApprovers
	}
	a := &approval{
		id: permission.Nonce.UUID().String(), approvedBy: set.Caveats[vouched].(*caveats.Vouched).ApprovedBy,
		expires: time.Unix(ownWindow.NotAfter, 0), discharge: discharge.Nonce,
	}
	a.conditions = slices.DeleteFunc(set.Caveats, macaroon.IsAttestation)
	return a, a.checkCaveats(d.Caller)
}

// verifySignatures returns the caveats of both tokens, or nil if none of the gate's keys made them.
func (g *Gate) verifySignatures(permission, discharge *macaroon.Macaroon) *macaroon.CaveatSet {
	for _, shared := range g.Keys() {
		key, err := g.signingKey(shared)
		if err != nil {
			continue
		}
		trusted := map[string][]macaroon.EncryptionKey{g.ThirdParty: {shared}}
		if set, err := permission.VerifyParsed(key, []*macaroon.Macaroon{discharge}, trusted); err == nil {
			return set
		}
	}
	return nil
}

// parseApproval refuses a token with a second third-party caveat. So an attestation in the
// discharge can only be about the ticket that the gate made.
func parseApproval(text, location string) (permission, discharge *macaroon.Macaroon, err error) {
	if text == "" || strings.EqualFold(text, wire.ApprovalAsk) {
		return nil, nil, errNoApproval
	}
	if len(text) > MaxApprovalBytes {
		return nil, nil, errShape
	}
	header, err := token.Parse(text)
	if err != nil {
		return nil, nil, fmt.Errorf("the Approval header is malformed: %w", err)
	}
	tokens := header.Tokens
	if slices.ContainsFunc(tokens, func(t token.Token) bool { return t.Macaroon == nil || t.Caveats > maxCaveats }) {
		return nil, nil, errShape
	}
	if len(tokens) == 2 && tokens[0].Macaroon.Nonce.Proof { // the discharge came first
		slices.Reverse(tokens)
	}
	switch {
	case len(tokens) == 0 || len(tokens) > 2 || tokens[0].Macaroon.Location != location || len(tokens[0].ThirdParties) != 1:
		return nil, nil, errShape
	case len(tokens) == 1:
		return nil, nil, errUndischarged
	}
	return tokens[0].Macaroon, tokens[1].Macaroon, nil
}

// checkCaveats checks the caveats of the token and its discharge against the clock and the caller.
func (a *approval) checkCaveats(caller *caveats.Requester) error {
	err := token.Allow(a.conditions, &caveats.Person{ID: caller.ID, Email: caller.Email, Groups: caller.Groups})
	if err == nil {
		return nil
	}
	now := time.Now().Unix()
	for _, c := range a.conditions {
		if window, ok := c.(*macaroon.ValidityWindow); ok && window.NotAfter <= now {
			return errExpired
		}
	}
	return fmt.Errorf("a caveat of the approval refuses: %w", err)
}
