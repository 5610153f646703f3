package token_test

import (
	"math"
	"math/big"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

// An assorted caveat has a field of each kind that refers to memory.
type assorted struct {
	Lists   map[string][]string
	Pointer *int
	Array   [2][]byte
	Any     any
	Nested  []struct{ IDs []int }
	When    time.Time
	Unset   []int
	Ratio   float64
	Looked  string `msgpack:"-"` // up, by a verifier
}

func init()                                       { macaroon.RegisterCaveatType(&assorted{}) }
func (*assorted) CaveatType() macaroon.CaveatType { return 101 }
func (*assorted) Name() string                    { return "Assorted" }
func (*assorted) Prohibits(macaroon.Access) error { return nil }

func newAssorted() *assorted {
	return &assorted{
		Lists: map[string][]string{"a": {"b"}}, Pointer: new(1), Array: [2][]byte{{1}, {2}},
		Any: []any{map[string]any{"c": []byte{3}}}, Nested: []struct{ IDs []int }{{[]int{4}}}, When: time.Unix(5, 0),
	}
}

// addresses collects where all the memory that v can change lies.
func addresses(v reflect.Value, into map[uintptr]bool) map[uintptr]bool {
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		if v.Kind() == reflect.Pointer && !v.IsNil() {
			into[v.Pointer()] = true
		}
		addresses(v.Elem(), into)
	case reflect.Map:
		if !v.IsNil() {
			into[v.Pointer()] = true
		}
		for key, value := range v.Seq2() {
			addresses(key, addresses(value, into))
		}
	case reflect.Slice, reflect.Array:
		if v.Kind() == reflect.Slice && v.Cap() > 0 {
			into[v.Pointer()] = true
		}
		for i := range v.Len() {
			addresses(v.Index(i), into)
		}
	case reflect.Struct:
		for i := 0; i < v.NumField() && v.Type() != reflect.TypeFor[time.Time](); i++ {
			addresses(v.Field(i), into)
		}
	}
	return into
}

func expectDeepCopy[T any](t *testing.T, copied, original T) {
	t.Helper()
	Equal(t, "the copy", copied, original)
	theirs := addresses(reflect.ValueOf(original), map[uintptr]bool{})
	for address := range addresses(reflect.ValueOf(copied), map[uintptr]bool{}) {
		if theirs[address] {
			t.Fatalf("the copy shares memory with %#v", original)
		}
	}
}

func TestCopiesShareNothing(t *testing.T) {
	caveat, hidden := Caveat(Key, Location), (*auth.GoogleUserID)(big.NewInt(7))
	headers := []string{
		Token(newAssorted(), caveat), Discharge(Key, caveat, newAssorted(), hidden, Window(0, 0)),
		Token(wrapping(0, hidden, newAssorted())), Token(wrapping(0, caveat)), Token(&macaroon.BindToParentToken{1}),
	}
	for r := rand.New(rand.NewPCG(9, 10)); len(headers) < 100; {
		headers = append(headers, randomHeader(r))
	}
	for _, header := range headers {
		for _, parsed := range Must(token.Parse(header)).Tokens {
			if m := parsed.Macaroon; m != nil {
				Equal(t, "text", parsed.Copy().Str, parsed.Text)
				expectDeepCopy(t, parsed.Copy().UnsafeMac, m)
				expectDeepCopy(t, token.CopyCaveats(m.UnsafeCaveats.Caveats, false), m.UnsafeCaveats.Caveats)
			}
		}
	}
}

func TestCopiedBytesCannotGrowIntoEachOther(t *testing.T) {
	parsed := Must(token.Parse(Token())).Tokens[0]
	m := parsed.Copy().UnsafeMac
	_ = append(m.Nonce.KID, "more"...)
	Equal(t, "the copy", m, parsed.Macaroon)
}

func TestCaveatsThatOnlyAVerifierCanMakeLoseNothing(t *testing.T) {
	enriched := newAssorted()
	enriched.Looked = "admin"
	for _, c := range []macaroon.Caveat{ruling{macaroon.ErrBadCaveat}, &link{&link{}}, enriched, (*link)(nil), nil} {
		copied, deep := token.CopyCaveat(c, false)
		Equal(t, "the copy", copied, c)
		Equal(t, "deep", deep, false)
	}
	copied, _ := token.CopyCaveat(enriched, false)
	copied.(*assorted).Looked = ""
	Equal(t, "the original's field", enriched.Looked, "admin")
}

func TestCaveatThatEqualsNothingIsStillCopied(t *testing.T) {
	c := newAssorted()
	c.Ratio = math.NaN()
	copied, deep := token.CopyCaveat(c, false)
	Equal(t, "deep", deep, true)
	expectDeepCopy(t, copied.(*assorted).Lists, c.Lists)
}

// A link is of a type that contains itself, and is not registered.
type link struct{ Next *link }

func (*link) CaveatType() macaroon.CaveatType { return 102 }
func (*link) Name() string                    { return "Link" }
func (*link) Prohibits(macaroon.Access) error { return nil }
