package proxy_test

import (
	"bufio"
	"io"
	"net/http"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/macfly-go/tp/gate/proxy"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func patterns(texts ...string) (all []proxy.Pattern) {
	for _, text := range texts {
		all = append(all, Must(proxy.ParsePattern(text)))
	}
	return all
}

func read(text string) (*http.Request, error) {
	return http.ReadRequest(bufio.NewReader(strings.NewReader(onTheWire(text))))
}

func TestWhatIsHeld(t *testing.T) {
	const form, json = "\nContent-Type: application/x-www-form-urlencoded\n\n", "\nContent-Type: application/json\n\n"
	for _, c := range []struct {
		rules        proxy.Rules
		passed, held []string
	}{
		{
			passed: []string{"GET /db", "HEAD /db", "OPTIONS /db", "GET //a;b/%2f", "GET /db?payment_method=card", "GET /db?a=_methods"},
			held: []string{
				"POST /db", "PUT /db", "PATCH /db", "DELETE /db", "PURGE /db", "get /db",
				"GET /db\nX-HTTP-Method-Override: DELETE", "GET /db\nX-Http-Method: DELETE", "GET /db\nX_Method_Override: DELETE",
				"GET /db?_method=DELETE", "GET /db?a=1&%5fMETHOD=DELETE", "GET /db?a=1;.method=DELETE",
			},
		},
		{
			rules: proxy.Rules{Pass: patterns("post /search", "/scratch/")},
			passed: []string{
				"POST /search", "POST /search/", "POST /search/orders?q=1", "DELETE /scratch", "PUT /scratch/a.txt", "POST /search" + json + `{"q":"method"}`,
				"POST /scratch" + form + "_method=DELETE", "POST /search\nContent-Type: text/plain\n\n_method=DELETE",
				"POST /search\nContent-Type: application/json; charset=\"UTF-8\"\n\n{}", "POST /search\nContent-Type: application/x-www-form-urlencoded;charset=ISO-8859-1\n\nq=1",
			},
			held: []string{
				"DELETE /search", "POST /searches", "POST /Search", "POST /search.json", "POST /", "POST /db/search",
				"POST /search%2forders", "POST /search/a%2fb", "POST /%73earch", "POST /search//a", "POST /search/a;b", "POST /search/a%5cb",
				"POST /search/%252e", "POST /search/a.", "POST /search/a%20", "POST /search/%c3%a9", "POST /search/a%3fb", "POST /search/a%23b",
				"POST /search\nX-Http-Method-Override: DELETE", "POST /search?_method=DELETE", "POST /search" + form + "q=1&_method=DELETE",
				"POST /search\nContent-Encoding: gzip" + form + "\x1f\x8b", "POST /search\n\n_method=DELETE", "POST /search" + json + `{"\u005fmethod":"DELETE"}`, "POST /search" + json + strings.Repeat(" ", 1<<20+1),
				"POST /search\nContent-Type: multipart/mixed; boundary=b\n\nContent-Disposition: form-data; name=\"_method\"",
				"POST /search" + json + strings.Join(strings.Split(`{"_method":"DELETE"}`, ""), "\x00"),
				"POST /search?[_method]=DELETE", "POST /search" + form + "%5B_method%5D=DELETE", "POST /search" + form + "\ufeff_method=DELETE",
				"POST /search\nContent-Type: application/json; charset=utf-7\n\n" + `{"+AF8-method":"DELETE"}`,
				"POST /search\nContent-Type: application/json; charset=utf-8; charset=cp037\n\n{}",
			},
		},
		{
			rules:  proxy.Rules{Pass: patterns("/"), Hold: patterns("/secrets", "GET /export", "DELETE /db")},
			passed: []string{"GET /", "GET /secretsauce", "POST /export", "PUT /db/orders", "GET /db", "DELETE /dbx"},
			held: []string{
				"GET /secrets", "PUT /secrets/a", "GET /SECRETS", "GET /secrets.json", "GET /%73ecrets", "GET //secrets", "GET /secrets;a",
				"GET /a%2fb", "GET /export", "HEAD /export", "delete /db", "DELETE /db/orders", "POST /db?_method=DELETE",
				"post /db" + form + "_method=DELETE", "GET /secrets:export",
			},
		},
		{
			rules:  proxy.Rules{Hold: patterns("/keys.json", "/.env")},
			passed: []string{"GET /", "GET /key", "GET /keys/a"},
			held:   []string{"GET /keys.json", "GET /keys", "GET /.env"},
		},
		{
			rules:  proxy.Rules{Hold: patterns("/secrets", "/db/keys")}.Under("/db/", ""),
			passed: []string{"GET /db", "GET /db/orders", "GET /orders"},
			held:   []string{"GET /secrets", "GET /db/secrets", "GET /keys", "GET /db/keys"},
		},
		{
			rules:  proxy.Rules{Hold: patterns("/api/db/keys", "/v1/secrets")}.Under("/API/db", "/v1"),
			passed: []string{"GET /orders"},
			held:   []string{"GET /keys", "GET /secrets"},
		},
		{rules: proxy.Rules{Hold: patterns("/api")}.Under("/api/db", ""), held: []string{"GET /orders"}},
	} {
		for held, requests := range map[bool][]string{false: c.passed, true: c.held} {
			for _, text := range requests {
				r := Must(read(text))
				Equal(t, "is held: "+text[:min(len(text), 100)], c.rules.Holds(r), held)
				_, body, _ := strings.Cut(text, "\n\n")
				Equal(t, "the body is put back", string(Must(io.ReadAll(r.Body))) == body, true)
			}
		}
	}
}

func TestWhatIsNoPattern(t *testing.T) {
	for _, text := range []string{"", "db", "POST", "POST db", "/db/*", "/db/{table}", "/db?a=1", "/a%20b", "/a//b", "/a/../b", "/a/..", "/a;b", "GET,PUT /a", "/a /b", "/db/:id", "/a,/b"} {
		_, err := proxy.ParsePattern(text)
		ErrorHas(t, err, `like "/db"`)
	}
	_, err := proxy.ParsePattern("GTE /secrets")
	ErrorHas(t, err, "method")
}

// FuzzPatterns holds the rules against servers that read a path loosely.
func FuzzPatterns(f *testing.F) {
	for _, target := range []string{"/db/orders", "/db", "//db", "/DB;a/b", "/%64b", "/db%2f..%2fa", "/a/../db", "/db./a", `/a\..\db`} {
		f.Add("DELETE /db", target)
	}
	f.Fuzz(func(t *testing.T, text, target string) {
		pattern, err := proxy.ParsePattern(text)
		if err != nil || !strings.HasPrefix(target, "/") || strings.ContainsAny(target, " \r\n?") {
			return
		}
		words := strings.Fields(text)
		method, base := "DELETE", strings.ToLower(strings.TrimSuffix(words[len(words)-1], "/"))
		if len(words) == 2 {
			method = strings.ToUpper(words[0])
		}
		r, err := read(method + " " + target)
		if err != nil || method == "CONNECT" {
			return
		}
		holds := proxy.Rules{Pass: patterns("/"), Hold: []proxy.Pattern{pattern}}.Holds(r)
		passes := !proxy.Rules{Pass: []proxy.Pattern{pattern}}.Holds(r) && proxy.Rules{}.Holds(r)
		twice, _ := url.PathUnescape(r.URL.Path)
		for _, reading := range []string{r.URL.Path, twice, strings.ReplaceAll(r.URL.Path, `\`, "/"), strings.Split(r.URL.Path, ";")[0]} {
			if reading == "" {
				continue
			}
			covered := strings.HasPrefix(strings.ToLower(path.Clean(reading))+"/", base+"/")
			if covered && !holds || !covered && passes {
				t.Errorf("a server may read %q as %q; with %q, -hold holds: %t, and -pass passes: %t", target, reading, text, holds, passes)
			}
		}
	})
}
