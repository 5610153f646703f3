package proxy_test

import (
	"encoding/hex"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/macfly-go/tp/gate/proxy"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func holdsSearch(body io.Reader) bool {
	return proxy.Rules{Pass: patterns("POST /search")}.Holds(httptest.NewRequest("POST", "/search", body))
}

// The quick search is compared with the obvious one, which unescapes the whole text first.
func TestEverySpellingOfTheMethodField(t *testing.T) {
	escape, field := regexp.MustCompile(`(?i)(%|\\u00)[0-9a-f]{2}`), regexp.MustCompile(`(?i)(^|\W)[_.]method\b`)
	random, found := rand.New(rand.NewPCG(1, 2)), 0
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	for range 5000 {
		var text string
		for _, c := range pick("", "&", "a", "%", "%2", `"`) + pick("_", ".", "") + pick("method", "METHOD", "meThOd", "metod") + pick("", "=", "s", "_", "%") {
			text += fmt.Sprintf(pick("%c", "%c", "%%%02x", "%%%02X", `\u%04x`), c)
		}
		want := field.MatchString(escape.ReplaceAllStringFunc(text, func(e string) string { return string(Must(hex.DecodeString(e[len(e)-2:]))) }))
		if Equal(t, "is held: "+text, holdsSearch(strings.NewReader(text)), want); want {
			found++
		}
	}
	Equal(t, "enough of each kind", found > 500 && found < 4500, true)
}

func TestABodyThatCannotBeReadIsNotPassed(t *testing.T) {
	Equal(t, "is held", holdsSearch(io.MultiReader(strings.NewReader("q=1"), iotest.ErrReader(io.ErrUnexpectedEOF))), true)
}
