package gate

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/internal/wire"
)

// Limits on an Approval header, far above what the gate's own tokens need.
const (
	maxApprovalBytes = 256 << 10
	maxCaveats       = 64
)

// Why a request has no approval. The caller is told.
var (
	errNoApproval   = errors.New("this request needs approval")
	errShape        = errors.New("the Approval header must hold one approval token of this API, and one discharge of it")
	errUndischarged = errors.New("the Approval header's token has no discharge, so nobody has approved it yet")
	errOtherRequest = errors.New("the approval is for another request or caller, or from before a restart")
	errForged       = errors.New("the approval does not verify")
	errUnvouched    = errors.New("the approval's discharge does not say who approved, so it is no approval")
	errExpired      = errors.New("the approval has expired")
)

// A proof is an approval of the request, whose signatures hold.
type proof struct {
	approval
	discharge  macaroon.Nonce
	expires    time.Time // by the gate's own window, whatever the holder has added
	conditions []macaroon.Caveat
}

// verify returns the request's proof, if it is good now.
func (h *held) verify() (*proof, error) {
	permission, discharge, err := h.parseApproval()
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(permission.Nonce.KID, h.digest) {
		return nil, errOtherRequest
	}
	key, err := h.signingKey()
	if err != nil {
		return nil, errForged
	}
	set, err := permission.VerifyParsed(key, []*macaroon.Macaroon{discharge}, map[string][]macaroon.EncryptionKey{h.ThirdParty: {h.Key}})
	if err != nil || len(set.Caveats) == 0 {
		return nil, errForged
	}
	own, isWindow := set.Caveats[0].(*macaroon.ValidityWindow)
	vouched := slices.IndexFunc(set.Caveats, func(c macaroon.Caveat) bool { _, is := c.(*caveats.Vouched); return is })
	if !isWindow || vouched < 0 {
		return nil, errUnvouched
	}
	p := &proof{
		approval: approval{permission.Nonce.UUID().String(), set.Caveats[vouched].(*caveats.Vouched).ApprovedBy},
		expires:  time.Unix(own.NotAfter, 0), discharge: discharge.Nonce,
	}
	p.conditions = slices.DeleteFunc(set.Caveats, macaroon.IsAttestation)
	return p, p.judge(h.caller)
}

// parseApproval takes no second third party, so whatever vouches is about the gate's ticket.
func (h *held) parseApproval() (permission, discharge *macaroon.Macaroon, err error) {
	text := strings.Join(h.r.Header[wire.HeaderApproval], ",")
	if text == "" {
		return nil, nil, errNoApproval
	}
	if len(text) > maxApprovalBytes {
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
	if len(tokens) == 2 && tokens[0].Macaroon.Nonce.Proof {
		slices.Reverse(tokens)
	}
	switch {
	case len(tokens) == 0 || len(tokens) > 2 || tokens[0].Macaroon.Location != h.Location || len(tokens[0].ThirdParties) != 1:
		return nil, nil, errShape
	case len(tokens) == 1:
		return nil, nil, errUndischarged
	}
	return tokens[0].Macaroon, tokens[1].Macaroon, nil
}

// judge holds the caveats of the token and its discharge against the clock and the caller.
func (p *proof) judge(caller *caveats.Requester) error {
	err := token.Allow(p.conditions, &caveats.Person{ID: caller.ID, Email: caller.Email, Groups: caller.Groups})
	if err == nil {
		return nil
	}
	now := time.Now().Unix()
	for _, c := range p.conditions {
		if window, ok := c.(*macaroon.ValidityWindow); ok && window.NotAfter <= now {
			return errExpired
		}
	}
	return fmt.Errorf("a caveat of the approval refuses: %w", err)
}

func (h *held) checkRevocations(p *proof) *stop {
	if h.Revocations == nil {
		return nil
	}
	for _, id := range []string{p.id, p.discharge.UUID().String()} {
		switch revoked, err := h.Revocations.Revoked(h.r.Context(), id); {
		case err != nil:
			return &stop{status: http.StatusServiceUnavailable, message: "the request did not run, as revocations could not be checked; repeat it", cause: err}
		case revoked:
			return h.challenge(fmt.Errorf("approval %s has been revoked, which does not undo an earlier use", p.id))
		}
	}
	return nil
}
