package login

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/safetext"
)

const (
	maxAddress = 254
	maxLabel   = 64

	emailVerified = "email_verified"
)

// An identity is a person, as the accepted claims describe them.
type identity struct {
	subject string
	email   string // verified, or empty
	label   string // what a person with no email calls themselves
	groups  []string

	authTime time.Time // when they signed in at the provider, if it says
}

// name puts its warning first, where no label can push it out of sight.
func (who identity) name() string {
	return cmp.Or(who.email, "unverified account "+strconv.Quote(who.label))
}

// rules are the part of a Config that turns claims into an identity. Their JSON
// is part of what seals a sign-in's cookie, and so is a stored format: a new
// field goes last, and is left out unless it is set.
type rules struct {
	Required    map[string]string `json:"claims,omitempty"`
	GroupsClaim string            `json:"groups_claim"`
	Keep        []string          `json:"groups,omitempty"`
	TrustEmail  bool              `json:"trust_email,omitempty"`

	RequiredAny     map[string][]string `json:"any_claims,omitempty"`
	VerifiedClaim   string              `json:"verified_claim,omitempty"`
	TrustUnverified bool                `json:"trust_unverified,omitempty"`
	NoUserInfo      bool                `json:"no_userinfo,omitempty"`
}

func newRules(c Config) rules {
	r := rules{
		Required: maps.Clone(c.Claims), RequiredAny: map[string][]string{},
		GroupsClaim: cmp.Or(c.GroupsClaim, "groups"), Keep: slices.Sorted(slices.Values(c.Groups)),
		TrustEmail: c.TrustEmail, VerifiedClaim: c.VerifiedClaim, TrustUnverified: c.TrustUnverifiedEmail, NoUserInfo: c.NoUserInfo,
	}
	for name, values := range c.AnyClaims {
		r.RequiredAny[name] = slices.Sorted(slices.Values(values))
	}
	return r
}

func (r rules) checkRequired(idToken claims) error {
	for _, name := range slices.Sorted(maps.Keys(r.Required)) {
		if !idToken.contains(name, r.Required[name]) {
			return fmt.Errorf("the ID token's %q claim is missing, or is not the one required", name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(r.RequiredAny)) {
		if !idToken.contains(name, r.RequiredAny[name]...) {
			return fmt.Errorf("the ID token's %q claim is missing, or is none of those accepted", name)
		}
	}
	return nil
}

func (r rules) needsUserInfo(idToken claims) bool {
	hasAddress := idToken.text("email") != "" && (r.TrustUnverified || r.verifies(idToken))
	return !r.NoUserInfo && (!hasAddress || idToken.find(r.GroupsClaim) == nil)
}

func (r rules) verifiedClaim() string { return cmp.Or(r.VerifiedClaim, emailVerified) }

// verifies reports whether source calls its address verified. Entra ID may say so
// with "1", which the standard's own claim may not.
func (r rules) verifies(source claims) bool {
	return source.isTrue(r.verifiedClaim()) || r.VerifiedClaim != "" && scalar(source[r.VerifiedClaim]) == "1"
}

func (r rules) identity(idToken, userInfo claims) (identity, *problem) {
	groups, failure := r.groups(idToken, userInfo)
	if failure != nil {
		return identity{}, failure
	}
	who := identity{subject: idToken.text("sub"), email: r.email(idToken, userInfo), groups: groups}
	if who.email == "" {
		who.label = label(idToken, userInfo)
	}
	return who, nil
}

// email returns the address, if it counts.
func (r rules) email(idToken, userInfo claims) string {
	address := cmp.Or(idToken.text("email"), userInfo.text("email"))
	accepted := r.TrustUnverified || r.verified(address, idToken, userInfo)
	// A page would show an address with control characters as another address.
	if !accepted || len(address) > maxAddress || safetext.Clean(address) != address {
		return ""
	}
	return address
}

// verified reports whether a source calls this very address verified, and no source
// calls its own address unverified.
func (r rules) verified(address string, sources ...claims) bool {
	verified := r.TrustEmail
	for _, source := range sources {
		if !source.has(r.verifiedClaim()) {
			continue
		}
		if !r.verifies(source) {
			return false
		}
		verified = verified || source.text("email") == address
	}
	return verified
}

// whyNoAddress explains from the settings alone, so that a session need not store the reason.
func (r rules) whyNoAddress() string {
	const lead = "No email address counts for this account: the provider "
	switch {
	case r.TrustUnverified:
		return lead + "sent none that can be used."
	case r.VerifiedClaim != "":
		return lead + "sent none, or did not mark it as verified (" + r.VerifiedClaim + ")."
	}
	return lead + "did not mark it as verified (" + emailVerified + "), or sent none. Verify it there and sign in again. " +
		"If the provider verifies nobody’s, whoever runs this server can look into -trust-unverified-email."
}

// label returns a name for a person with no address. It skips names that look like one.
func label(idToken, userInfo claims) string {
	for _, claim := range []string{"name", "preferred_username"} {
		if name := safetext.Clean(cmp.Or(idToken.text(claim), userInfo.text(claim))); name != "" && !strings.Contains(name, "@") {
			return safetext.Shorten(name, maxLabel)
		}
	}
	return safetext.Shorten(idToken.text("sub"), maxLabel)
}

func (r rules) groups(idToken, userInfo claims) ([]string, *problem) {
	var failure *problem
	for _, source := range []claims{idToken, userInfo} {
		if source.omits(r.GroupsClaim) {
			failure = groupsOmitted
		} else if claim := source.find(r.GroupsClaim); claim != nil {
			return r.keep(claim)
		}
	}
	return nil, failure
}

func (r rules) keep(claim json.RawMessage) (kept []string, _ *problem) {
	names, ok := readNames(claim)
	if !ok {
		return nil, badGroups.because(fmt.Errorf("the %q claim is not a string, a list of strings or an object", r.GroupsClaim))
	}
	seen := map[string]bool{"": true}
	for _, name := range names {
		if !seen[name] && (len(r.Keep) == 0 || slices.Contains(r.Keep, name)) {
			kept = append(kept, name)
		}
		seen[name] = true
	}
	return kept, nil
}
