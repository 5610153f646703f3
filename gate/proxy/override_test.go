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

	. "github.com/macfly-go/tp/internal/test/testkit"
)

// searcher returns a function that posts a body where it passes unless it names a method.
func searcher(t *testing.T) (*rig, func(body io.Reader) (status int)) {
	g := newRig(t, Respond(200, ""), withRules("pass POST /search\nrefuse DELETE /search"))
	return g, func(body io.Reader) int {
		answer := httptest.NewRecorder()
		g.front.Config.Handler.ServeHTTP(answer, httptest.NewRequest("POST", "/search", body))
		return answer.Code
	}
}

// The quick search is compared with the obvious one, which unescapes the whole text first.
func TestEverySpellingOfTheMethodField(t *testing.T) {
	escape, field := regexp.MustCompile(`(?i)(%|\\u00)[0-9a-f]{2}`), regexp.MustCompile(`(?i)(^|\W)[_.]method\b`)
	random, found := rand.New(rand.NewPCG(1, 2)), 0
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	_, post := searcher(t)
	for range 2000 {
		var text string
		for _, c := range pick("", "&", "a", "%", "%2", `"`) + pick("_", ".", "") + pick("method", "METHOD", "meThOd", "metod") + pick("", "=", "s", "_", "%") {
			text += fmt.Sprintf(pick("%c", "%c", "%%%02x", "%%%02X", `\u%04x`), c)
		}
		want := field.MatchString(escape.ReplaceAllStringFunc(text, func(e string) string { return string(Must(hex.DecodeString(e[len(e)-2:]))) }))
		if Equal(t, "is refused: "+text, post(strings.NewReader(text)) == 403, want); want {
			found++
		}
	}
	Equal(t, "enough of each kind", found > 200 && found < 1800, true)
}

func TestABodyThatCannotBeReadIsNotPassed(t *testing.T) {
	g, post := searcher(t)
	Equal(t, "broken", post(io.MultiReader(strings.NewReader("q=1"), iotest.ErrReader(io.ErrUnexpectedEOF))), 400)
	Equal(t, "endless", post(iotest.HalfReader(strings.NewReader(strings.Repeat(" ", 1<<20+1)))), 413)
	Equal(t, "too long to search, so it might be a DELETE", post(strings.NewReader(strings.Repeat(" ", 1<<20+1))), 403)
	Equal(t, "arrivals", len(g.got.All()), 0)
}

func TestASearchedBodyGivesItsMemoryBack(t *testing.T) {
	g, post := searcher(t)
	for range 70 { // a caller may have 64 in memory
		Equal(t, "status", post(strings.NewReader("_method="+strings.Repeat(" ", 1<<20-8))), 403)
	}
	Equal(t, "a last one", post(strings.NewReader("q=1")), 200)
	Equal(t, "its body", g.got.All()[0].body, "q=1")
}

func TestOverridesOfTheMethod(t *testing.T) {
	const form, json = "\nContent-Type: application/x-www-form-urlencoded\n\n", "\nContent-Type: application/json\n\n"
	g := newRig(t, Respond(200, ""), withRules("pass POST /search\npass /scratch"))
	for _, request := range []string{
		"GET /db?payment_method=card", "GET /db?a=_methods", "POST /search" + json + `{"q":"method"}`, "POST /scratch" + form + "_method=DELETE",
		"POST /search\nContent-Type: text/plain\n\n_method=DELETE", "POST /search\nContent-Type: application/json; charset=\"UTF-8\"\n\n{}",
		"POST /scratch\nContent-Encoding: gzip" + json + "\x1f\x8b",
	} {
		g.expect(request, 200)
	}
	for _, request := range []string{
		"GET /db\nX-HTTP-Method-Override: DELETE", "GET /db\nX-Http-Method: DELETE", "GET /db\nX_Method_Override: DELETE",
		"GET /db?_method=DELETE", "GET /db?a=1&%5fMETHOD=DELETE", "GET /db?a=1;.method=DELETE", "POST /search?[_method]=DELETE",
		"POST /search" + form + "q=1&_method=DELETE", "POST /search\nContent-Encoding: gzip" + form + "\x1f\x8b", "POST /search\n\n_method=DELETE",
		"POST /search" + json + `{"\u005fmethod":"DELETE"}`, "POST /search" + form + "\ufeff_method=DELETE",
		"POST /search\nContent-Type: multipart/mixed; boundary=b\n\nContent-Disposition: form-data; name=\"_method\"",
		"POST /search" + json + strings.Join(strings.Split(`{"_method":"DELETE"}`, ""), "\x00"),
		"POST /search\nContent-Type: application/json; charset=utf-7\n\n" + `{"+AF8-method":"DELETE"}`,
		"POST /search\nContent-Type: application/json; charset=utf-8; charset=cp037\n\n{}",
	} {
		g.expect(request, 403, "needs approval")
	}
}

func TestAMethodFieldThatOnlyTheUpstreamWouldSee(t *testing.T) {
	const part = "Content-Type: multipart/form-data; boundary=b\n\n--b\r\nContent-Disposition: form-data;"
	g := newRig(t, Respond(200, ""), withRules("pass POST /search"))
	for _, rest := range []string{
		"Content-Type: text/plain\nConnection: content-type\n\n_method=DELETE",
		"Content-Type:\nContent-Type:\n\n_method=DELETE",
		"Content-Type: text/plain\nContent-Type:\n\n_method=DELETE",
		"Content_Type: text/plain\n\n_method=DELETE",
		"Content-Type: text/plain\nContent_Type: application/x-www-form-urlencoded\n\n_method=DELETE",
		"Content-Type: application/json\nContent_Encoding: gzip\n\n\x1f\x8b",
		"Content-Type: application/x-www-form-urlencoded\n\n_method\x00a=DELETE",
		part + ` name="_met\hod"`, part + "\r\n NAME*0=_met; name*1=hod", part + ` name="=?utf-8?B?X21ldGhvZA==?="`,
	} {
		g.expect("POST /search\n"+rest, 403, "needs approval")
	}
	g.expect("POST /search\n"+part+` name=file; filename="C:\a"; filename*=utf-8''a`+"\r\n\r\n"+`; name="a\n"`, 200)
}
