package address_test

import (
	"testing"

	"github.com/macfly-go/tp/internal/address"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestEqual(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"Kim@Example.com", "kim@example.COM"}: true, {"\u212aim@example.com", "kim@example.com"}: false,
		{"É@example.com", "é@example.com"}: false, {"kim@example.com", "kim`example.com"}: false, {"", ""}: false,
	} {
		Equal(t, pair[0], address.Equal(pair[0], pair[1]), want)
	}
}

func TestValidAndBare(t *testing.T) {
	for text, want := range map[string][2]bool{
		"kim@example.com": {true, true}, "_é+x@localhost": {true, true},
		"//kim@example.com": {true, false}, "kim@example.com.": {true, false}, "kim(x)@example.com": {true, false},
		"kim@*.example.com": {false, true},
		"*@example.com":     {}, "kim": {}, "@example.com": {}, "kim@": {}, "a@b@c": {}, "a@b,c": {}, "Kim <k@b>": {},
		"k\u00a0@b": {}, "k\u202e@b": {}, "k\xff@b": {}, "k@b\n": {},
	} {
		Equal(t, text, [2]bool{address.Valid(text), address.Bare(text)}, want)
	}
}
