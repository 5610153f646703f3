package passkey

import (
	"bytes"
	"net/http"
	"strings"
	"time"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/protocol/webauthncose"

	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/web/proof"
)

// Names for the arguments of the library's Verify methods.
const (
	noAppID      = ""
	topOrigins   = protocol.TopOriginExplicitVerificationMode // and none is listed
	inFrame      = false
	userVerified = true
	userPresent  = true
)

// algorithms are those that passkey.js asks for.
var algorithms = []protocol.CredentialParameter{
	{Algorithm: webauthncose.AlgES256}, {Algorithm: webauthncose.AlgEdDSA}, {Algorithm: webauthncose.AlgRS256},
}

// verifyAssertion returns the attempt that an answer is to, and the line whose key signed it.
// It ignores the counter and the backup flags: nothing stores them, and a synced passkey
// keeps its counter at zero and may change its flags.
func (p *Provider) verifyAssertion(r *http.Request, g goal, answer []byte) (attempt, line, *problem) {
	assertion, err := protocol.ParseCredentialRequestResponseBytes(answer)
	if err != nil {
		return attempt{}, line{}, badAnswer
	}
	a, ok := p.findAttempt(r, g, assertion.Response.CollectedClientData.Challenge)
	if !ok {
		return a, line{}, noAttempt
	}
	if time.Since(a.StartTime()) >= proof.Lifetime {
		return a, line{}, tooSlow
	}
	known, err := p.roster(r.Context())
	if err != nil {
		return a, line{}, noRoster
	}
	failure := unknownKey
	for _, l := range known.lines { // try every match, or a line that copied an ID would lock its owner out
		if !bytes.Equal(l.key.id, assertion.RawID) {
			continue
		}
		if assertion.Verify(a.challenge(), origin.Host(p.self), noAppID, []string{origin.Of(p.self)}, nil, nil,
			topOrigins, inFrame, userVerified, userPresent, l.key.public, protocol.SignaturePolicy{}) == nil {
			return a, l, nil
		}
		failure = verifyProblem(assertion.Response.AuthenticatorData)
	}
	return a, line{}, failure
}

// verifyCreation returns the roster's line for a new passkey. That grants nothing, but it
// must be this browser's, or another site could show somebody its key as theirs.
func (p *Provider) verifyCreation(r *http.Request, g goal, answer []byte) (line, *problem) {
	creation, err := protocol.ParseCredentialCreationResponseBytes(answer)
	if err != nil {
		return line{}, badAnswer
	}
	a, ok := p.findAttempt(r, g, creation.Response.CollectedClientData.Challenge)
	if !ok {
		return line{}, noAttempt
	}
	// No attestation was asked for, so one that came anyway is not read.
	made := &creation.Response.AttestationObject
	made.Format, made.AttStatement = string(protocol.AttestationFormatNone), nil
	if _, err := creation.Verify(a.challenge(), origin.Host(p.self), []string{origin.Of(p.self)}, nil, nil,
		topOrigins, inFrame, userVerified, userPresent, nil, algorithms, protocol.AttestationPolicy{}, protocol.SignaturePolicy{}); err != nil {
		return line{}, verifyProblem(made.AuthData)
	}
	k := key{made.AuthData.AttData.CredentialID, made.AuthData.AttData.CredentialPublicKey}
	if k.check() != nil {
		return line{}, badAnswer
	}
	l, err := newLine(Member{Email: strings.TrimSpace(r.PostFormValue(fieldAddress)), Key: k.String()})
	if err != nil {
		return line{}, badAddress
	}
	return l, nil
}

// verifyProblem picks the message for an answer that did not verify.
func verifyProblem(data protocol.AuthenticatorData) *problem {
	if !data.Flags.HasUserVerified() {
		return noPIN
	}
	return badAnswer
}
