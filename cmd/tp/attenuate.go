package main

import (
	"flag"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/policy"
)

// signatureSize is the size of a valid signature. The macaroon package panics when a third-party caveat is
// added to a token with any other size.
const signatureSize = 32

func attenuate(flags *flag.FlagSet) func() (string, error) {
	tokens, keyInput, asked := newInput(flags, "token"), newInput(flags, "key"), firstPartyFlag(flags)
	thirdParty := flags.String("third-party", "", "the `URL` of the third party that must vouch for the token (required)")
	terms := newConditions(flags)
	flags.StringVar(&terms.requester, "requester", "", "the `name` or address of the job or person who asks, so that nobody need open a page to ask")
	return func() (string, error) {
		if _, err := origin.Parse(*thirdParty); err != nil {
			return "", badInput("-third-party is required, and must be an http or https URL")
		}
		ticket, err := terms.caveats()
		if err != nil {
			return "", err
		}
		if isSet(flags, "requester") {
			if !isName(terms.requester) {
				return "", badInput("-requester must be a name or an address, with no space around it")
			}
			if terms.reviewed() && terms.groups != nil {
				return "", badInput("-group would judge the -requester, who is in no group; for reviewers, use -approver-group")
			}
			ticket = append(ticket, policy.RequesterNamed(terms.requester))
		}
		h, key, err := readHeaderAndKey(tokens, keyInput)
		if err != nil {
			return "", err
		}
		firstParty, err := h.firstParty(*asked)
		if err != nil {
			return "", err
		}
		if firstParty == *thirdParty {
			return "", badInput("-third-party is the token's own location, so its discharge would be taken for a permission token")
		}
		// The tokens share one ticket, so that one approval serves them all.
		caveat, err := macaroon.NewCaveat3P(key, *thirdParty, ticket...)
		if err != nil {
			return "", err
		}
		for i, t := range h.Tokens {
			m := t.Macaroon
			if m == nil || m.Location != firstParty {
				continue
			}
			if len(m.Tail) != signatureSize {
				return "", badInput("token %d has a malformed signature", i+1)
			}
			if err := m.Add(caveat); err != nil {
				return "", badInput("token %d cannot take the caveat: %w", i+1, err)
			}
			if h.Tokens[i].Text, err = m.String(); err != nil {
				return "", badInput("token %d cannot be encoded again: %w", i+1, err)
			}
		}
		return h.String() + "\n", nil
	}
}
