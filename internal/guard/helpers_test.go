package guard_test

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"testing"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A files caveat has a map, as many real ones do. A refusal lists all its names.
type files struct {
	Names resset.ResourceSet[string, resset.Action]
}

func init()                                    { macaroon.RegisterCaveatType(&files{}) }
func (*files) CaveatType() macaroon.CaveatType { return 100 }
func (*files) Name() string                    { return "Files" }
func (f *files) Prohibits(macaroon.Access) error {
	return f.Names.Prohibits(new("notes"), resset.ActionRead, "file")
}

var (
	read, write = new(resset.ActionRead), new(resset.ActionWrite)
	signatures  = NewFirstParty().Verifier.(bundle.KeyResolver)
)

func ifPresent(caveats ...macaroon.Caveat) macaroon.Caveat {
	return &resset.IfPresent{Ifs: macaroon.NewCaveatSet(caveats...), Else: resset.ActionAll}
}

// extend adds caveats as any holder could, even ones that Add would refuse or drop.
func extend(m *macaroon.Macaroon, caveats ...macaroon.Caveat) *macaroon.Macaroon {
	for _, c := range caveats {
		if third, ok := c.(*macaroon.Caveat3P); ok {
			// Add seals it under the tail, which is all that it needs of m.
			sealer := &macaroon.Macaroon{Tail: m.Tail}
			Check(sealer.Add(third))
			c = sealer.UnsafeCaveats.Caveats[0]
		}
		mac := hmac.New(sha256.New, m.Tail)
		mac.Write(Must(macaroon.NewCaveatSet(c).MarshalMsgpack()))
		m.UnsafeCaveats.Caveats, m.Tail = append(m.UnsafeCaveats.Caveats, c), mac.Sum(nil)
	}
	return m
}

func mint(caveats ...macaroon.Caveat) *macaroon.Macaroon {
	return extend(Must(macaroon.New(KeyID, FirstParty, SigningKey)), caveats...)
}

func vouch(caveat *macaroon.Caveat3P, caveats ...macaroon.Caveat) *macaroon.Macaroon {
	_, m, err := macaroon.DischargeTicket(Key, caveat.Location, caveat.Ticket)
	Check(err)
	return extend(m, caveats...)
}

func text(m *macaroon.Macaroon) string { return Must(m.String()) }

// bindingTo returns the caveat that binds a discharge to a token as it is now.
func bindingTo(parent *macaroon.Macaroon) macaroon.Caveat {
	var m macaroon.Macaroon
	Check(m.BindToParentMacaroon(parent))
	return m.UnsafeCaveats.Caveats[0]
}

// several returns n results of one.
func several[T any](n int, one func() T) (all []T) {
	for range n {
		all = append(all, one())
	}
	return all
}

func copies(n int, c macaroon.Caveat) []macaroon.Caveat {
	return several(n, func() macaroon.Caveat { return c })
}

// thirdParties returns caveats for n third parties, and a discharge for each.
func thirdParties(n int) (caveats []macaroon.Caveat, discharges []string) {
	for i := range n {
		c := Caveat(Key, fmt.Sprint(Location, "/", i))
		caveats, discharges = append(caveats, c), append(discharges, Discharge(Key, c))
	}
	return caveats, discharges
}

// failing returns a first party whose Verifier fails the tokens that have a text
// in errs, and verifies the others.
func failing(errs map[string]error) *tp.FirstParty {
	return withVerifier(func(ctx context.Context, permission bundle.Macaroon, discharges []bundle.Macaroon) bundle.VerificationResult {
		if err, ok := errs[permission.String()]; ok {
			return &bundle.FailedMacaroon{UnverifiedMacaroon: permission.Unverified(), Err: err}
		}
		return signatures.VerifyOne(ctx, permission, discharges)
	})
}

func withVerifier(verify bundle.VerifierFunc) *tp.FirstParty {
	return &tp.FirstParty{Location: FirstParty, Verifier: verify}
}

type verdicts map[string]struct{ header, want string }

// check asks three times: a header that is granted is kept from the second on.
func (cases verdicts) check(t *testing.T, fp *tp.FirstParty) {
	t.Helper()
	for name, c := range cases {
		for range 3 {
			Equal(t, name, VerdictOn(t, fp, c.header), c.want)
		}
	}
}
