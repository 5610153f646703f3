package caveats_test

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"os"
	"testing"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

type (
	embedsValue   struct{ caveats.Person }
	embedsPointer struct{ *caveats.Person }
)

func TestWhoIsAllowed(t *testing.T) {
	kim := &caveats.Person{ID: "1", Email: "kim@example.com", Groups: []string{"ops", "", "on-call"}}
	user := func(emails ...string) macaroon.Caveat { return &caveats.User{Emails: emails} }
	group := func(names ...string) macaroon.Caveat { return &caveats.Group{Names: names} }
	for name, c := range map[string]struct {
		caveat macaroon.Caveat
		access macaroon.Access
		want   bool
	}{
		"listed":             {user("a@example.com", "kim@example.com"), kim, true},
		"other case":         {user("KIM@Example.com"), kim, true},
		"Kelvin sign":        {user("\u212aim@example.com"), kim, false},
		"other letters":      {user("É@example.com"), &caveats.Person{Email: "é@example.com"}, false},
		"invalid UTF-8":      {user("\xff@example.com"), &caveats.Person{Email: "\xfe@example.com"}, false},
		"not a letter":       {user("kim`example.com"), kim, false},
		"part of an address": {user("kim@example.co", "im@example.com", "kim@example.com.test"), kim, false},
		"no addresses":       {user(), kim, false},
		"empty address":      {user(""), &caveats.Person{ID: "1"}, false},
		"ID is no address":   {user("1"), kim, false},
		"in a group":         {group("dev", "on-call"), kim, true},
		"group's case":       {group("Ops"), kim, false},
		"part of a group":    {group("op", "ops2"), kim, false},
		"no groups":          {group(), kim, false},
		"empty group":        {group(""), kim, false},
		"embedded":           {user(kim.Email), &embedsValue{*kim}, true},
		"embedded pointer":   {group("ops"), embedsPointer{kim}, true},
		"embedded nil":       {user(kim.Email), embedsPointer{}, false},
		"nil that embeds":    {group("ops"), (*embedsPointer)(nil), false},
		"nil person":         {user(""), (*caveats.Person)(nil), false},
		"no person":          {user(kim.Email), Clock{}, false},
		"no person's group":  {group("ops"), nil, false},
		"purpose":            {&caveats.Purpose{}, Clock{}, true},
		"review":             {&caveats.Review{Emails: []string{kim.Email}, Groups: kim.Groups}, kim, false},
		"requester":          {&caveats.Requester{ID: kim.ID, Email: kim.Email}, kim, false},
		"action":             {&caveats.Action{}, kim, false},
		"presence":           {&caveats.Presence{}, kim, false},
		"span":               {&caveats.Span{Seconds: 600}, kim, false},
		"attestation":        {&caveats.Vouched{ID: "1"}, kim, false},
	} {
		err := c.caveat.Prohibits(c.access)
		Equal(t, name, err == nil, c.want)
		Equal(t, name+" is unauthorized", errors.Is(err, macaroon.ErrUnauthorized), !c.want)
	}
	ErrorIs(t, (*caveats.Person)(nil).Validate(), macaroon.ErrInvalidAccess)
}

// The files have the encodings that are in users' tokens, and must never change.
func TestEncodings(t *testing.T) {
	var stored map[string]struct {
		Msgpack string
		JSON    json.RawMessage
	}
	for _, file := range []string{"encodings-v1.json", "request-encodings-v1.json", "span-encoding-v1.json"} {
		NoError(t, json.Unmarshal(Must(os.ReadFile("testdata/"+file)), &stored))
	}
	for _, caveat := range []macaroon.Caveat{
		&caveats.User{Emails: []string{"a@example.com", "b@example.com"}},
		&caveats.Group{Names: []string{"ops"}},
		&caveats.Purpose{Text: "Déployer"},
		&caveats.Review{Approvals: 2, Emails: []string{"a@example.com"}, Groups: []string{"on-call"}},
		&caveats.Vouched{ID: "1", Email: "a@example.com", ApprovedBy: []string{"2", "3"}},
		&caveats.Requester{ID: "1", Label: "Nightly job", Email: "a@example.com", Groups: []string{"jobs"}},
		&caveats.Action{ID: "2", Service: "https://api.example.com", Summary: "DELETE /db/orders", Detail: "{}"},
		&caveats.Presence{Passkey: true},
		&caveats.Span{Seconds: 600},
	} {
		set, want := macaroon.NewCaveatSet(caveat), stored[caveat.Name()]
		Equal(t, "user-defined", caveat.CaveatType() >= macaroon.CavMinUserDefined, true)
		Equal(t, "MessagePack", hex.EncodeToString(Must(set.MarshalMsgpack())), want.Msgpack)
		Equal(t, "decoded", Must(macaroon.DecodeCaveats(Must(hex.DecodeString(want.Msgpack)))), set)
		Equal(t, "JSON", string(Must(json.Marshal(set))), string(want.JSON))
		var fromJSON macaroon.CaveatSet
		NoError(t, json.Unmarshal(want.JSON, &fromJSON))
		Equal(t, "from JSON", &fromJSON, set)
	}
}

// Verification encodes each caveat again, so nil and empty must both come back.
func TestVouchedCountsOnlyFromATrustedDischarge(t *testing.T) {
	for _, approvers := range [][]string{nil, {}, {"2"}} {
		vouched, caveat := &caveats.Vouched{ID: "1", ApprovedBy: approvers}, Caveat(Key, Location)
		tokens := Must(macaroon.Parse(Header(Token(caveat), Discharge(Key, caveat, vouched))))
		for key, want := range map[string][]*caveats.Vouched{Location: {vouched}, "https://other.example.test": nil} {
			set := Must(Must(macaroon.Decode(tokens[0])).Verify(SigningKey, tokens[1:], map[string][]macaroon.EncryptionKey{key: {Key}}))
			Equal(t, "attested", macaroon.GetCaveats[*caveats.Vouched](set), want)
		}
		ErrorHas(t, Must(macaroon.Decode(tokens[0])).Add(vouched), "attestations")
	}
}
