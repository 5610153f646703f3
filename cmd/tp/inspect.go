package main

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"

	"github.com/superfly/macaroon"
	_ "github.com/superfly/macaroon/auth"  // to name its caveats
	_ "github.com/superfly/macaroon/flyio" // likewise

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/policy"
	"github.com/macfly-go/tp/internal/token"
)

const (
	statePresent = "present"
	stateExpired = "expired"
	stateMissing = "missing"
)

// A report is the output of inspect. Scripts rely on its JSON names.
type report struct {
	Verified bool          `json:"verified"` // always false
	Tokens   []tokenReport `json:"tokens"`
}

type tokenReport struct {
	Kind         string             `json:"kind"`
	ID           string             `json:"id,omitempty"` // by which it is revoked
	Location     string             `json:"location,omitempty"`
	Expires      string             `json:"expires,omitempty"`
	Expired      bool               `json:"expired"`
	Caveats      []caveatReport     `json:"caveats"`
	ThirdParties []thirdPartyReport `json:"third_parties"`
}

type caveatReport struct {
	Type string          `json:"type"`
	Body json.RawMessage `json:"body"`

	meaning string // added to the text report, where the body alone could mislead
}

func (c caveatReport) String() string { return c.Type + " " + string(c.Body) + c.meaning }

type thirdPartyReport struct {
	Location  string `json:"location"`
	Ticket    []byte `json:"ticket"` // encrypted, and what an init request sends
	Discharge string `json:"discharge"`
	// Conditions is nil unless the key opened the ticket.
	Conditions []caveatReport `json:"conditions,omitzero"`
}

func inspect(flags *flag.FlagSet) func() (string, error) {
	tokens, keyInput := newInput(flags, "token"), newInput(flags, "key")
	asJSON := flags.Bool("json", false, "print JSON")
	return func() (string, error) {
		r, err := readReport(tokens, keyInput)
		if err != nil {
			return "", err
		}
		if !*asJSON {
			return r.String(), nil
		}
		text, err := json.MarshalIndent(r, "", "  ")
		var out strings.Builder
		for line := range strings.SplitSeq(string(text), "\n") {
			out.WriteString(escape(line) + "\n")
		}
		return out.String(), err
	}
}

// readReport describes the header and, given a third party's key, its tickets.
func readReport(tokens, keyInput *input) (r report, err error) {
	var h *header
	var key macaroon.EncryptionKey
	if keyInput.given() {
		h, key, err = readHeaderAndKey(tokens, keyInput)
	} else {
		h, err = readHeader(tokens)
	}
	if err != nil {
		return r, err
	}
	opened := false
	for _, t := range h.Tokens {
		described := h.describe(t, key)
		opened = opened || slices.ContainsFunc(described.ThirdParties, func(p thirdPartyReport) bool { return p.Conditions != nil })
		r.Tokens = append(r.Tokens, described)
	}
	if key != nil && !opened {
		say("tp: the key opens none of the tickets")
	}
	return r, nil
}

func (h *header) describe(t token.Token, key macaroon.EncryptionKey) tokenReport {
	r := tokenReport{Kind: "other", Caveats: []caveatReport{}, ThirdParties: []thirdPartyReport{}}
	if t.Macaroon == nil {
		return r
	}
	r.Kind, r.Location, r.Expired = "permission", t.Macaroon.Location, t.Expired(time.Now())
	r.ID = t.Macaroon.Nonce.UUID().String()
	if h.discharges[string(t.Macaroon.Nonce.KID)] != nil {
		r.Kind = "discharge"
	}
	if t.NotAfter.Before(token.Never) {
		r.Expires = formatTime(t.NotAfter)
	}
	for _, caveat := range t.Macaroon.UnsafeCaveats.Caveats {
		if _, listedBelow := caveat.(*macaroon.Caveat3P); !listedBelow {
			r.Caveats = append(r.Caveats, describeCaveat(caveat))
		}
	}
	for _, caveat := range t.ThirdParties {
		r.ThirdParties = append(r.ThirdParties, thirdPartyReport{caveat.Location, caveat.Ticket, h.dischargeState(caveat), describeTicket(caveat, key)})
	}
	return r
}

func (h *header) dischargeState(caveat *macaroon.Caveat3P) string {
	switch discharges := h.discharges[string(caveat.Ticket)]; {
	case len(discharges) == 0:
		return stateMissing
	case token.Longest(discharges).Expired(time.Now()):
		return stateExpired
	default:
		return statePresent
	}
}

func describeTicket(caveat *macaroon.Caveat3P, key macaroon.EncryptionKey) []caveatReport {
	if key == nil {
		return nil
	}
	inside, _, err := token.OpenTicket(key, caveat.Location, caveat.Ticket)
	if err != nil {
		return nil
	}
	conditions := []caveatReport{}
	for _, c := range inside {
		conditions = append(conditions, describeCaveat(c))
	}
	return conditions
}

func describeCaveat(caveat macaroon.Caveat) caveatReport {
	name := caveat.Name()
	body, err := json.Marshal(caveat)
	if unknown, ok := caveat.(*macaroon.UnregisteredCaveat); ok {
		name = fmt.Sprint("Unregistered-", uint64(unknown.Type))
		body, err = json.Marshal(unknown.Body)
	}
	if err != nil { // JSON cannot say all that MessagePack can
		packed, _ := macaroon.NewCaveatSet(caveat).MarshalMsgpack()
		body, _ = json.Marshal(map[string][]byte{"msgpack": packed})
	}
	report := caveatReport{Type: name, Body: body}
	if span, ok := caveat.(*caveats.Span); ok {
		report.meaning = fmt.Sprintf(" (any number of the Action's requests, for %v from the approval)", policy.Seconds(span.Seconds))
	}
	return report
}

func (r report) String() string {
	var out strings.Builder
	out.WriteString("Nothing here is verified: anyone can make a token that says these things.\n")
	row := func(label, value string) { fmt.Fprintf(&out, "  %-12s %s\n", label, escape(value)) }
	for i, t := range r.Tokens {
		if t.Kind == "other" {
			fmt.Fprintf(&out, "\nToken %d: not a macaroon\n", i+1)
			continue
		}
		fmt.Fprintf(&out, "\nToken %d: %s\n", i+1, t.Kind)
		row("id", t.ID)
		row("location", t.Location)
		if t.Expired {
			row("expired", t.Expires)
		} else {
			row("expires", cmp.Or(t.Expires, "never"))
		}
		for _, c := range t.Caveats {
			row("caveat", c.String())
		}
		for _, p := range t.ThirdParties {
			row("third party", p.Location+" (discharge "+p.Discharge+")")
			for _, c := range p.Conditions {
				row("  condition", c.String())
			}
			if p.Conditions != nil && len(p.Conditions) == 0 {
				row("  condition", "none")
			}
		}
	}
	return out.String()
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// escape spells what a terminal might act on as JSON would, so that it can be
// seen. Inside a JSON string, the value stays the same.
func escape(s string) string {
	var out strings.Builder
	for _, r := range s {
		if unicode.IsPrint(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}
