package main

import (
	"encoding/json"
	"flag"
	"slices"
	"strconv"
	"strings"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/internal/wire"
)

// A header is the user's tokens, sorted out without knowing the first party.
type header struct {
	token.Header
	permissions []token.Token
	discharges  map[string][]token.Token // by ticket
}

func readHeader(in *input) (*header, error) {
	text, err := in.read()
	if err != nil {
		return nil, err
	}
	if text, err = fromChallenge(text); err != nil {
		return nil, err
	}
	if strings.TrimSpace(text) == "" {
		return nil, badInput("the input is empty, so it holds no macaroon; did the command that makes it fail?")
	}
	parsed, err := token.Parse(text)
	if err != nil {
		return nil, badInput("%w", err)
	}
	tickets := map[string]bool{}
	for _, t := range parsed.Tokens {
		for _, caveat := range t.ThirdParties {
			tickets[string(caveat.Ticket)] = true
		}
	}
	h := &header{Header: parsed, discharges: map[string][]token.Token{}}
	for _, t := range parsed.Tokens {
		switch m := t.Macaroon; {
		case m == nil:
		case m.Nonce.Proof || tickets[string(m.Nonce.KID)]:
			h.discharges[string(m.Nonce.KID)] = append(h.discharges[string(m.Nonce.KID)], t)
		default:
			h.permissions = append(h.permissions, t)
		}
	}
	if len(h.permissions) == 0 && len(h.discharges) == 0 {
		return nil, badInput("the input holds no macaroon: one begins with fm2_, fm1r_ or fm1a_")
	}
	return h, nil
}

// fromChallenge returns the token in a gate's JSON answer, and any other text as it is.
func fromChallenge(text string) (string, error) {
	var answer wire.Challenge
	switch {
	case !strings.HasPrefix(strings.TrimSpace(text), "{") || json.Unmarshal([]byte(text), &answer) != nil:
		return text, nil
	case answer.Token == "":
		return "", badInput("the input is JSON with no approval_token, so no gate asks for an approval; its error is %q", answer.Error)
	}
	return macaroon.AuthorizationSchemeFlyV1 + " " + answer.Token, nil
}

func firstPartyFlag(flags *flag.FlagSet) *string {
	return flags.String("first-party", "", "the `location` of the tokens to work on (default: the only one)")
}

// locations returns those of the permission tokens, once each.
func (h *header) locations() (locations []string) {
	for _, t := range h.permissions {
		locations = append(locations, t.Macaroon.Location)
	}
	slices.Sort(locations)
	return slices.Compact(locations)
}

// firstParty returns the location asked for, or else the only one possible.
func (h *header) firstParty(asked string) (string, error) {
	locations := h.locations()
	switch {
	case len(locations) == 0:
		return "", badInput("the input holds only discharges, and no permission token")
	case asked == "" && len(locations) == 1:
		return locations[0], nil
	case asked != "" && slices.Contains(locations, asked):
		return asked, nil
	}
	for i, location := range locations {
		locations[i] = strconv.Quote(location)
	}
	return "", badInput("-first-party must name one of the tokens' locations: %s", strings.Join(locations, ", "))
}
