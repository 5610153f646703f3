package token_test

import (
	"errors"
	"math/rand/v2"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

// A ruling is a caveat that gives a fixed answer.
type ruling struct{ err error }

func (ruling) CaveatType() macaroon.CaveatType   { return macaroon.CavMinUserDefined }
func (ruling) Name() string                      { return "Ruling" }
func (r ruling) Prohibits(macaroon.Access) error { return r.err }

// An impostor has IfPresent's number, in a program that does not import resset.
type impostor struct{ ruling }

func (*impostor) CaveatType() macaroon.CaveatType { return macaroon.CavIfPresent }

type claim struct{ ruling }

func (claim) IsAttestation() bool { return true }

// A lax access is valid unless it has a fault, and so also when it is nil.
type lax struct{ fault error }

func (*lax) Now() time.Time { return time.Now() }
func (a *lax) Validate() error {
	if a == nil {
		return nil
	}
	return a.fault
}

type roles []string

func (roles) Now() time.Time  { return time.Now() }
func (roles) Validate() error { return nil }

func wrapping(otherwise resset.Action, caveats ...macaroon.Caveat) macaroon.Caveat {
	return &resset.IfPresent{Ifs: macaroon.NewCaveatSet(caveats...), Else: otherwise}
}

func TestAllow(t *testing.T) {
	first, second := errors.New("first"), errors.New("second")
	yes, all := macaroon.Caveat(ruling{}), resset.ActionAll
	for name, c := range map[string]struct {
		caveats []macaroon.Caveat
		access  macaroon.Access
		want    error
	}{
		"all allow":           {[]macaroon.Caveat{yes, yes}, &lax{}, nil},
		"the first refuses":   {[]macaroon.Caveat{ruling{first}, yes, yes}, &lax{}, first},
		"one within refuses":  {[]macaroon.Caveat{yes, ruling{first}, yes}, &lax{}, first},
		"the last refuses":    {[]macaroon.Caveat{yes, yes, ruling{first}}, &lax{}, first},
		"an invalid access":   {nil, &lax{first}, first},
		"no access":           {nil, nil, macaroon.ErrInvalidAccess},
		"a nil pointer":       {nil, (*lax)(nil), macaroon.ErrInvalidAccess},
		"an empty list":       {nil, roles(nil), nil},
		"a nil caveat":        {[]macaroon.Caveat{nil}, &lax{}, errors.New("a caveat is malformed")},
		"an attestation":      {[]macaroon.Caveat{claim{}}, &lax{}, macaroon.ErrBadCaveat},
		"one deep within":     {[]macaroon.Caveat{wrapping(all, yes, wrapping(all, claim{}))}, Reading{}, macaroon.ErrBadCaveat},
		"too many within":     {[]macaroon.Caveat{wrapping(all, wrapping(all, slices.Repeat([]macaroon.Caveat{yes}, 256)...))}, Reading{}, macaroon.ErrBadCaveat},
		"a wrapper's refusal": {[]macaroon.Caveat{wrapping(all, ruling{resset.ErrResourceUnspecified}, ruling{first}, ruling{second})}, Reading{}, first},
		"another type 13":     {[]macaroon.Caveat{&impostor{ruling{first}}}, Reading{}, first},
	} {
		if err := token.Allow(c.caveats, c.access); c.want == nil {
			Equal(t, name, err, nil)
		} else {
			ErrorHas(t, err, c.want.Error())
		}
	}
}

func TestClearCaveatsSeesATypedNil(t *testing.T) {
	var errs []error
	CallInit(NewTP(), InitBody(Caveat(Key, Location)), func(_ http.ResponseWriter, r *http.Request) {
		errs = append(errs, tp.ClearCaveats(r, &lax{}), tp.ClearCaveats(r, (*lax)(nil)))
	})
	NoError(t, errs[0])
	ErrorIs(t, errs[1], macaroon.ErrInvalidAccess)
}

func TestAllowAgreesWithTheDependency(t *testing.T) {
	Bubble(t, func(t *testing.T, _ *Network) {
		r := rand.New(rand.NewPCG(7, 8))
		var caveats func(depth int) []macaroon.Caveat
		caveats = func(depth int) (some []macaroon.Caveat) {
			for range r.IntN(4) {
				c := []macaroon.Caveat{
					ruling{}, ruling{resset.ErrResourceUnspecified}, auth.RequireUser(1), new(resset.ActionRead),
					Window(time.Duration(r.IntN(3)-1)*time.Second, time.Duration(r.IntN(3)-1)*time.Second),
				}[r.IntN(5)]
				if depth < 3 && r.IntN(2) == 0 {
					c = wrapping([]resset.Action{resset.ActionRead, resset.ActionWrite}[r.IntN(2)], caveats(depth+1)...)
				}
				some = append(some, c)
			}
			return some
		}
		for range 5000 {
			set := macaroon.NewCaveatSet(caveats(0)...)
			for _, access := range []macaroon.Access{Reading{}, Clock{}} {
				ours, theirs := token.Allow(set.Caveats, access), set.Validate(access)
				if Equal(t, "allowed", ours == nil, theirs == nil); ours != nil && theirs != nil {
					Equal(t, "the first of its reasons", ours.Error() != "" && ours.Error() == theirs.Error()[:len(ours.Error())], true)
				}
			}
		}
	})
}

func TestRefusalsInAWrapperAreNotJoined(t *testing.T) {
	long := ruling{errors.New(strings.Repeat("x", 1<<20))}
	caveats := []macaroon.Caveat{wrapping(0, slices.Repeat([]macaroon.Caveat{long}, 8)...)}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	ErrorIs(t, token.Allow(caveats, Reading{}), long.err)
	runtime.ReadMemStats(&after)
	Equal(t, "no text was copied", after.TotalAlloc-before.TotalAlloc < 1<<20, true)
}

func TestAllowWithLeeway(t *testing.T) {
	Bubble(t, func(t *testing.T, _ *Network) {
		for window, want := range map[macaroon.ValidityWindow]bool{
			*Window(time.Minute, time.Hour):    true,
			*Window(61*time.Second, time.Hour): false,
			*Window(-time.Hour, 0):             true,
			*Window(-time.Hour, -time.Second):  false,
		} {
			for _, c := range []macaroon.Caveat{&window, wrapping(resset.ActionAll, &window)} {
				Equal(t, "allowed", token.AllowWithLeeway([]macaroon.Caveat{c}, Reading{}, time.Now().Add(time.Minute)) == nil, want)
			}
		}
	})
}

func TestValidityIsWhereWindowsOverlap(t *testing.T) {
	windows := []macaroon.Caveat{
		&macaroon.ValidityWindow{NotBefore: 10, NotAfter: 90},
		wrapping(resset.ActionAll, &macaroon.ValidityWindow{NotBefore: 30, NotAfter: 70}),
		&macaroon.ValidityWindow{NotBefore: 20, NotAfter: 80},
	}
	h := Must(token.Parse(Header(Token(windows...), Token(windows[0]), Token(windows[2]))))
	for second, want := range map[int64]bool{29: false, 30: true, 70: true, 71: false} {
		Equal(t, "current", h.Tokens[0].Current(time.Unix(second, 0)), want)
	}
	Equal(t, "longest", token.Longest(h.Tokens).Text, h.Tokens[1].Text)
}
